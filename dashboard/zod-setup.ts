import { config } from 'zod';

// Must run before any schema is made: zod would otherwise try eval, which the page's policy forbids.
config({ jitless: true });
