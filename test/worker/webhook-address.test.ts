import { describe, expect, test } from 'vitest';
import { isPublicAddress, webhookTarget } from '../../store/webhooks/address.js';

// Pure classification: nothing here opens a socket.
describe('isPublicAddress', () => {
  test.each(['8.8.8.8', '172.32.0.1', '100.128.0.1', '2606:4700::1111', '::ffff:8.8.8.8'])(
    '%s is public',
    (address) => expect(isPublicAddress(address)).toBe(true),
  );

  // prettier-ignore
  test.each([
    '0.0.0.0', '127.0.0.1', '127.255.0.9', '10.1.2.3', '172.31.255.255', '192.168.0.1', '100.64.0.1', '169.254.10.20',
    '198.18.0.1', '224.0.0.1', '255.255.255.255', '::', '::1', 'fe80::1', 'fe80::1%eth0', 'fd00::1', 'fec0::1', 'ff02::1',
    '::ffff:10.0.0.1', '::ffff:7f00:1', '::a00:1', '64:ff9b::a00:1', '2002:a00:1::', '2001::1', 'no address',
  ])('%s is not', (address) => expect(isPublicAddress(address)).toBe(false));
});

describe('webhookTarget', () => {
  // prettier-ignore
  test.each([
    'http://127.0.0.1:9/', 'http://2130706433/', 'http://0x7f.1/', 'http://[::1]/', 'http://[::ffff:127.0.0.1]/',
    'https://example.com@10.0.0.1/', 'http://LOCALHOST./', 'http://app.localhost/',
  ])('%s needs the setting', (url) => {
    expect(() => webhookTarget(url, false)).toThrow('--allow-private-webhooks');
    expect(webhookTarget(url, true).href).toBe(new URL(url).href);
  });

  test.each(['file:///etc/passwd', 'ftp://example.com/', 'example.com/hook', ''])(
    '"%s" is never a target',
    (url) => expect(() => webhookTarget(url, true)).toThrow('must be a URL that starts with https://'),
  );

  test('leaves a name to be judged when it is resolved', () => {
    expect(webhookTarget('https://hooks.example.com/a?b=c', false).host).toBe('hooks.example.com');
  });
});
