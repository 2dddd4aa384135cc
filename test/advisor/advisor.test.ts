import { expect, it } from 'vitest';
import { POLICY_NAMES } from '../../src/policies/catalog.js';
import { simulate, simulateAuto } from '../../src/simulate/simulate.js';
import { checkInvariants, handleOn, makeCache } from '../support/caches.js';
import { expectProblem, serve, until } from '../support/http.js';
import { loopingKeys, pairedKeys, play, popularKeys, traceOf } from '../support/traces.js';

it('estimates every policy at three sizes within 2 points of a full simulation', () => {
  const keys = popularKeys(400_000, 200_000);
  const subject = makeCache({ policy: 'heaped', maxEntries: 10_000, advisor: true });
  play(subject, keys);
  const { requests, estimates } = subject.cache.advisor.advice();
  expect(requests).toBe(keys.length);
  expect(estimates.map(({ size }) => size)).toEqual(
    [5000, 10_000, 20_000].flatMap((size) => POLICY_NAMES.map(() => size)),
  );
  const trace = traceOf(keys);
  for (const { policy, size, hitRatio } of estimates)
    expect(Math.abs(hitRatio - simulate(trace, policy, size).hitRatio), `${policy} ${size}`).toBeLessThan(0.02);
});

it('says when it is off or has too little traffic, then advises, in /metrics too', async () => {
  const api = await serve({ caches: { c: { maxEntries: 1000, seed: 1 } } });
  expectProblem(await api.get('/advice?ns=c'), 409, 'advisor_off');
  await api.put('/caches/c', { advisor: true });
  expect(await api.json('/advice?ns=c')).toMatchObject({
    best: null,
    estimates: [],
    detail: expect.stringMatching(/little/),
  });
  play(handleOn(api.services.registry.find('c')), loopingKeys(50_000, 1300));
  const { best, estimates } = await api.json('/advice?ns=c');
  expect(estimates.find(({ policy, scale }) => policy === 'heaped' && scale === 1).hitRatio).toBeLessThan(0.05);
  expect(estimates.find(({ policy, scale }) => policy === best && scale === 1).hitRatio).toBeGreaterThan(0.5);
  expect((await api.get('/metrics')).text).toContain(
    `larder_cache_advisor_hit_ratio{cache="c",policy="${best}",scale="1"}`,
  );
});

it('under auto switches live, keeps the entries, and logs it', async () => {
  const api = await serve({ caches: { c: { policy: 'auto', maxEntries: 1000, seed: 1 } } });
  const subject = handleOn(api.services.registry.find('c'));
  const keys = pairedKeys(200_000, 400);
  const switches = () => api.logs.filter(({ msg }) => msg === 'policy switched');
  let before = [];
  const playOn = () => {
    if (switches().length > 0) return true;
    play(subject, keys.splice(0, 500));
    before = subject.order();
  };
  play(subject, popularKeys(10_000, 3000));
  await until(playOn).toBe(true);
  await until(() => subject.cache.ordering.changing).toBe(false);
  expect(subject.order().sort()).toEqual(before.sort());
  expect(await api.json('/caches/c')).toMatchObject({ policy: 'auto', activePolicy: switches()[0].to, entries: 1000 });
  checkInvariants(subject.cache);
});

it('under auto does not flap on steady traffic, and beats every fixed policy on traffic that changes', () => {
  expect(simulateAuto(traceOf(popularKeys(500_000, 50_000)), 2000, 1).switches.length).toBeLessThanOrEqual(1);
  const trace = traceOf([...popularKeys(100_000, 50_000), ...pairedKeys(300_000, 800), ...loopingKeys(300_000, 2600)]);
  const { hits, switches } = simulateAuto(trace, 2000, 1);
  expect(switches.length).toBeLessThanOrEqual(4);
  for (const policy of POLICY_NAMES)
    expect(hits / trace.requests.length, policy).toBeGreaterThan(simulate(trace, policy, 2000).hitRatio);
});
