// A proxy may serve klpfleet under a path, such as /klp. Views write their links from the root all the same, and the
// prefix is added here.

import { options } from 'preact';

/** This code is served from a folder just under the root. */
const script = import.meta.url;

/** Empty at the root, and never ends in a slash. */
export const PREFIX = new URL('..', script).pathname.slice(0, -1);
export const SERVER_URL = location.origin + PREFIX;

/** In the markup and not on a click, so that a link can also be copied or opened in a new tab. */
export function prefixLinks(): void {
  // The icon's address is relative, and the browser would resolve it anew at each change of view.
  const icon = document.querySelector<HTMLLinkElement>('link[rel=icon]');
  icon?.setAttribute('href', icon.href);

  const earlier = options.vnode?.bind(options);
  options.vnode = (vnode) => {
    const props = vnode.props as { href?: string };
    if (vnode.type === 'a' && props.href?.startsWith('/')) props.href = PREFIX + props.href;
    earlier?.(vnode);
  };
}
