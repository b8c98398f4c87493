import './zod-setup.js';
import './styles/base.css';
import './styles/parts.css';
import './styles/pages.css';
import { render } from 'preact';
import { App } from './app.js';
import { followLinks } from './state/address.js';
import { prefixLinks } from './state/prefix.js';
import { watchToken } from './state/session.js';
import { applyTheme } from './state/theme.js';

watchToken();
applyTheme();
prefixLinks();
followLinks();
render(<App />, document.body);
