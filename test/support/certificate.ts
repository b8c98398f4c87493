import { generateKeyPairSync, sign, X509Certificate } from 'node:crypto';

const TAG = { integer: 0x02, bits: 0x03, oid: 0x06, text: 0x0c, time: 0x18, sequence: 0x30, set: 0x31 };
const OID = { ed25519: [0x2b, 0x65, 0x70], commonName: [0x55, 0x04, 0x03] };

function der(tag: keyof typeof TAG, ...parts: (Buffer | number[] | string)[]): Buffer {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const { length } = body;
  const size =
    length < 0x80 ? [length] : length < 0x100 ? [0x81, length] : [0x82, length >> 8, length & 0xff];
  return Buffer.concat([Buffer.from([TAG[tag], ...size]), body]);
}

/** A fresh certificate and its key, in PEM. Node cannot make one, and no private key belongs in a repository. */
export function selfSigned(hostname: string) {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const algorithm = der('sequence', der('oid', OID.ed25519));
  const name = der(
    'sequence',
    der('set', der('sequence', der('oid', OID.commonName), der('text', hostname))),
  );
  const validity = der('sequence', der('time', '20000101000000Z'), der('time', '99991231235959Z'));
  const spki = publicKey.export({ type: 'spki', format: 'der' });
  const signed = der('sequence', der('integer', [1]), algorithm, name, validity, name, spki);
  const certificate = der('sequence', signed, algorithm, der('bits', [0], sign(null, signed, privateKey)));
  return {
    cert: new X509Certificate(certificate).toString(),
    key: String(privateKey.export({ type: 'pkcs8', format: 'pem' })),
  };
}
