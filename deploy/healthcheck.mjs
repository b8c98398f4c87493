// The image's health check: asks the API in this container whether it is ready.
const { KLPFLEET_PORT: port = '8080', KLPFLEET_TLS_CERT: certificate } = process.env;
const { get } = await import(certificate ? 'node:https' : 'node:http');

// The certificate is for the public name, not for loopback, and nothing secret is sent.
get({ host: '127.0.0.1', port, path: '/readyz', rejectUnauthorized: false }, ({ statusCode }) =>
  process.exit(statusCode === 200 ? 0 : 1),
);
