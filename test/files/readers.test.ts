import { expect, test } from 'vitest';
import { Policy } from '../../protocol/policy.js';
import { parseDocument } from '../../readers/document.js';
import { parseTypedPolicy, policyYaml } from '../../readers/policy.js';
import { parseLabelFlag, parseSelector, selectorTerms } from '../../readers/selector.js';

test.each([
  ['onFailure: Rollback', { onFailure: 'rollback' }],
  ['waves: 1, 10 %, 100%', { waves: [1, '10%', '100%'] }],
  ['retries: "5"\nspreadBy:', { retries: 5 }],
  ['{"soak": "10 min"}', { soak: '10m' }],
])('the editor and a file both read %j', (text, fields) => {
  expect(parseTypedPolicy(text)).toEqual(Policy.parse(fields));
  expect(parseDocument(text, 'policy.yaml', Policy)).toEqual(Policy.parse(fields));
});

test.each([
  ['', {}],
  ['# nothing yet', {}],
  ['soak: !duration 1h', { soak: '1h' }],
  ['%YAML 1.1\n---\nmaxInFlight: 1_000', { maxInFlight: 1000 }],
])('the editor also reads %j', (text, fields) => {
  expect(parseTypedPolicy(text)).toEqual(Policy.parse(fields));
});

test('the editor names the line and the cause of a mistake', () => {
  expect(() => parseTypedPolicy('soak: 1h\non_failure: pause')).toThrow(
    'Policy, line 2: on_failure: unknown key; did you mean "onFailure"?',
  );
});

test('a printed policy reads back the same', () => {
  const policy = Policy.parse({
    windows: [{ from: '22:00', to: '03:00' }],
    spreadBy: { label: 'on', maxInFlight: '10%' },
  });
  expect(parseTypedPolicy(policyYaml(policy))).toEqual(policy);
  expect(parseDocument(policyYaml(policy), 'policy.yaml', Policy)).toEqual(policy);
});

test.each([
  ['role=web,zone=a', { role: 'web', zone: 'a' }, { role: 'web', zone: 'a' }],
  ['role=web zone=a', { role: 'web', zone: 'a' }, { role: 'web zone=a' }],
  ['city=" Paris, TX"', { city: ' Paris, TX' }, { city: '" Paris, TX"' }],
  ['a=,a=', { a: '' }, { a: '' }],
])('%j in a text field and in a flag', (text, inField, inFlag) => {
  expect(parseSelector(text)).toEqual(inField);
  expect(parseSelector(selectorTerms(inField))).toEqual(inField);
  expect(parseLabelFlag(text, {})).toEqual(inFlag);
});

test.each([
  ['web', 'KEY=VALUE'],
  ['a=1,a=2', '"a" has two values'],
  ['__proto__=x', 'not a label name'],
  ['a!=1', 'a label name may hold only'],
])('%j is refused in both', (text, cause) => {
  expect(() => parseSelector(text)).toThrow(cause);
  expect(() => parseLabelFlag(text, {})).toThrow(cause);
});
