import { chromium } from 'playwright-core';
import { afterAll, expect, it, onTestFinished } from 'vitest';
import { freePort } from '../../load/support/processes.js';
import { handleOn, range } from '../support/caches.js';
import { LOCAL } from '../support/cluster.js';
import { mockServer, serve, until } from '../support/http.js';
import { smallDisk } from '../support/small-disk.js';
import { builtLarder, tool } from '../support/tools.js';
import { loopingKeys, play } from '../support/traces.js';

const browser = await chromium.launch({ executablePath: tool('chromium'), args: ['--disable-gpu', '--disable-quic'] });
afterAll(() => browser.close());

/** Opens a page, which must then load nothing from elsewhere and throw nothing. */
async function visit({ url }, path = '/', options = {}) {
  const page = await browser.newPage(options);
  const faults = [];
  page.on('pageerror', (error) => faults.push(error.message));
  page.on('console', (message) => /Content Security/.test(message.text()) && faults.push(message.text()));
  page.on(
    'request',
    (request) => request.url().startsWith(url) || /^data:/.test(request.url()) || faults.push(request.url()),
  );
  onTestFinished(async () => {
    await page.close();
    expect(faults).toEqual([]);
  });
  await page.goto(url + path);
  return page;
}

const button = (page, name) => page.getByRole('button', { name, exact: true });
const answer = (page, name) => button(page.getByRole('alertdialog'), name).click();
const fill = (api, ns) =>
  api.post(
    `/batch?ns=${ns}`,
    range(40).map((i) => ({ op: 'put', key: `k${i}`, value: 'v', admit: 'always' })),
  );

it('shows every cache live, with a chart and a picture of its policy', async () => {
  const api = await serve();
  const pictures = { 'common-cache': /level/i, cuckoo: /filter/i, heaped: /age|old/i, 'priority-expiry': /priorit/i };
  for (const ns of Object.keys(pictures)) await fill(api, ns);
  const page = await visit(api);
  const card = (name) => page.locator('article', { has: page.getByRole('link', { name }) });
  for (const [ns, words] of Object.entries(pictures)) {
    expect(await card(ns).locator(':scope > div:last-child').innerText()).toMatch(words);
    await card(ns).scrollIntoViewIfNeeded();
    await until(() => card(ns).locator('canvas').count()).toBe(1);
  }
  for (const key of ['k1', 'k2', 'k3', 'none']) await api.get(`/caches/heaped/${key}`);
  await until(() => card('heaped').innerText()).toMatch(/Hit ratio\s+75/);
});

it('searches, shows, writes and deletes entries as text, and looking changes nothing', async () => {
  const api = await serve();
  const markup = '<img src=x onerror="document.title=1">';
  const path = `/caches/priority-expiry/${encodeURIComponent(markup)}`;
  await api.put(path, markup, { 'content-type': 'text/html' });
  await fill(api, 'priority-expiry');
  const { order, cache } = handleOn(api.services.registry.find('priority-expiry'));
  const before = order();
  const page = await visit(api, '/#/priority-expiry');
  await button(page, 'More keys').click();
  await until(() => page.locator('#keys tr').count()).toBe(41);
  await page.getByLabel('Key prefix').fill('<');
  await page.keyboard.press('Enter');
  await until(() => page.locator('#keys button').allInnerTexts()).toEqual([markup]);
  await button(page, markup).click();
  await until(() => page.getByLabel('Value').inputValue()).toBe(markup);
  expect([await page.locator('img[src=x]').count(), order(), cache.counters.hits]).toEqual([0, before, 0]);

  await page.getByLabel('Value').fill('édited');
  await button(page, 'Save').click();
  await until(async () => (await api.get(path)).text).toBe('édited');
  await button(page, markup).click();
  await button(page, 'Delete').click();
  await answer(page, 'Delete');
  await until(async () => (await api.get(path)).status).toBe(404);
  await button(page, 'New entry').click();
  await page.getByLabel('Key', { exact: true }).fill('..');
  await page.getByLabel('Value').fill('dots');
  await button(page, 'Save').click();
  await until(async () => (await api.get('/caches/priority-expiry/..')).text).toBe('dots');
});

it('opens a known key, edits tags, and asks before it replaces or deletes', async () => {
  const api = await serve({ caches: { c: {} } });
  await api.put('/caches/c/k?tags=a&ttl=60', Buffer.from([255, 13]));
  await fill(api, 'c');
  const page = await visit(api, '/#/c');
  await page.getByLabel('Exact key').fill('none');
  await page.keyboard.press('Enter');
  await page.getByText('No entry has this key.').waitFor();
  await page.getByLabel('Exact key').fill('k');
  await page.keyboard.press('Enter');
  await until(() => page.getByLabel('Tags').inputValue()).toBe('a');
  await button(page, 'Delete').click();
  await page.keyboard.press('Enter');
  await page.getByLabel('Tags').fill('b, c');
  await page.keyboard.press('Enter');
  await until(async () => (await api.json('/keys?ns=c&key=k')).keys).toMatchObject([{ tags: ['b', 'c'], ttl: 60 }]);

  await button(page, 'New entry').click();
  await page.getByLabel('Key', { exact: true }).fill('k');
  await page.getByLabel('Value').fill('new');
  await button(page, 'Save').click();
  await answer(page, 'Cancel');
  expect([...(await api.get('/caches/c/k')).bytes]).toEqual([255, 13]);
  await button(page, 'Save').click();
  await answer(page, 'Replace');
  await until(async () => (await api.get('/caches/c/k')).text).toBe('new');
  expect(await page.locator('[placeholder]').count()).toBe(0);
});

it('changes settings, purges, empties and drops, by keyboard alone', async () => {
  const api = await serve({ caches: { c: { policy: 'cuckoo', maxEntries: 100, ttl: '5m' } } });
  await fill(api, 'c');
  await api.put('/caches/c/tagged?tags=t&admit=always', 'v');
  const page = await visit(api, '/#/c');
  const tabTo = async (selector) => {
    const isThere = () => page.evaluate((wanted) => document.activeElement.matches(wanted), selector);
    await until(() => page.keyboard.press('Tab').then(isThere)).toBe(true);
  };
  const enter = async (selector, text) => {
    await tabTo(selector);
    for (const key of ['Control+A', 'Delete', ...text]) await page.keyboard.press(key);
  };
  const confirm = async (removed) => {
    for (const key of ['Enter', 'Tab', 'Enter']) await page.keyboard.press(key);
    if (removed) await page.getByText(removed).waitFor();
  };
  await tabTo('#change-settings');
  await page.keyboard.press('Enter');
  await enter('[name=maxEntries]', '30');
  await enter('[name=ttl]', '');
  await tabTo('summary');
  await page.keyboard.press('Enter');
  await tabTo('[name=fingerprintBits]');
  await page.keyboard.press('8');
  await enter('[name=maxKicks]', 'x');
  await page.keyboard.press('Enter');
  await page.getByText('maxKicks must be').waitFor();
  for (const key of ['Backspace', '7', 'Enter']) await page.keyboard.press(key);
  await page.getByText('This evicts about 11 entries').waitFor();
  for (const key of ['Tab', 'Enter']) await page.keyboard.press(key);
  await until(() => page.locator('article').innerText()).toMatch(/Evictions\s+11[\s\S]*30 \/ 30/);
  const { settings } = await api.json('/caches/c');
  expect([settings.fingerprintBits, settings.maxKicks, settings.ttl]).toEqual([8, 7, undefined]);

  await api.put('/caches/c/tagged?tags=t&admit=always', 'v');
  await enter('#purge [name=text]', 't');
  await confirm('Removed 1 entry.');
  await api.put('/caches/c/tall?admit=always', 'v');
  for (const key of ['Shift+Tab', 'p', 'Tab']) await page.keyboard.press(key);
  await confirm();
  await until(async () => (await api.get('/caches/c/tall')).status).toBe(404);
  await tabTo('#empty-cache');
  await confirm('Removed 29 entries.');
  await tabTo('#drop-cache');
  await confirm('No caches yet.');
});

it('pages, filters and sorts 200 caches', async () => {
  const api = await serve({ caches: Object.fromEntries(range(200).map((i) => [`c${i}`, { policy: 'auto' }])) });
  await fill(api, 'c150');
  const page = await visit(api);
  const names = () => page.locator('article h2').allInnerTexts();
  await button(page, 'Next').click();
  expect(await names()).toEqual(range(12).map((i) => `c${12 + i}`));
  expect(await page.evaluate(() => document.documentElement.scrollHeight)).toBeLessThan(2500);
  await page.getByLabel('Sort by').selectOption('most entries');
  expect((await names())[0]).toBe('c150');
  expect(await page.locator('article').first().innerText()).toMatch(/read again\s+used 1×.*40 held/s);
  await page.getByLabel('Filter').fill('C199');
  expect(await names()).toEqual(['c199']);
  await page.getByLabel('Filter').fill('c15');
  await page.getByLabel('Show as').selectOption('table');
  expect((await page.locator('#table a').allInnerTexts()).slice(0, 3)).toEqual(['c150', 'c15', 'c151']);
});

it.each([
  ['read', []],
  ['write', ['Purge', 'Empty the cache', 'New entry', 'Save', 'Delete']],
])('offers a %s token only what it may do', async (access, offered) => {
  const api = await serve({ tokens: [{ token: 'secret', access }], caches: { c: {} } });
  handleOn(api.services.registry.find('c')).put('k');
  const page = await visit(api, '/#/c');
  await page.getByLabel('Token', { exact: true }).fill('secret');
  await page.keyboard.press('Enter');
  await button(page, 'k').click();
  await button(page, 'Close').waitFor();
  const reading = ['Change token', 'Open', 'Search', 'k', 'Close'];
  expect((await page.locator('button:visible').allInnerTexts()).filter((name) => !reading.includes(name))).toEqual(
    offered,
  );
});

it('asks for a token and creates a cache, by keyboard alone', async () => {
  const api = await serve({ tokens: [{ token: 'secret', access: 'admin' }] });
  const page = await visit(api);
  await page.getByLabel('Token', { exact: true }).waitFor();
  await page.keyboard.type('wrong\n');
  await page.getByText('not one that this server knows').waitFor();
  await page.keyboard.press('Control+A');
  await page.keyboard.type('secret\n');
  await page.locator('#token-dialog').waitFor({ state: 'hidden' });
  const tabToNewCache = () => page.keyboard.press('Tab').then(() => page.evaluate(() => document.activeElement.id));
  await until(tabToNewCache).toBe('new-cache');
  for (const key of ['Enter', ...'mine', 'Tab', 'h', 'Tab', ...'50', 'Enter']) await page.keyboard.press(key);
  await until(async () => (await api.as('secret').json('/caches/mine')).settings).toMatchObject({
    policy: 'heaped',
    maxEntries: 50,
  });
});

it('turns the advisor on, and applies its advice', async () => {
  const api = await serve({ caches: { c: { policy: 'heaped', maxEntries: 1000, seed: 1 } } });
  const page = await visit(api, '/#/c');
  await button(page, 'Turn the advisor on').click();
  await page.getByText('Too little traffic').waitFor();
  play(handleOn(api.services.registry.find('c')), loopingKeys(50_000, 1300));
  const { best } = await api.json('/advice?ns=c');
  await button(page, `Switch to ${best}`).click();
  await until(async () => (await api.json('/caches/c')).policy).toBe(best);
});

it('fits a phone, and follows dark mode', async () => {
  const api = await serve();
  await api.put(`/caches/heaped/${'k'.repeat(300)}`, 'v');
  for (const path of ['/', '/#/heaped']) {
    const page = await visit(api, path, { viewport: { width: 360, height: 700 }, colorScheme: 'dark' });
    await page
      .locator(path === '/' ? 'article' : '#keys button')
      .first()
      .waitFor();
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBeLessThanOrEqual(360);
    const background = await page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    expect(Math.max(...background.match(/\d+/g).slice(0, 3))).toBeLessThan(60);
  }
});

it('renders Swagger UI, and runs no script in a stored page', async () => {
  const api = await serve();
  const docs = await visit(api, '/docs');
  await docs.getByText('Write a value').waitFor();
  const script = '<script>document.querySelector("title").textContent = "ran"</script>';
  await api.put('/caches/heaped/html', `<title>safe</title>${script}`, { 'content-type': 'text/html' });
  const svg = `<svg xmlns="http://www.w3.org/2000/svg"><title>safe</title>${script}</svg>`;
  await api.put('/caches/heaped/svg', svg, { 'content-type': 'image/svg+xml' });
  const page = await browser.newPage();
  for (const key of ['html', 'svg']) {
    await page.goto(`${api.url}/caches/heaped/${key}`);
    expect(await page.title()).toBe('safe');
  }
  await page.close();
});

it('names the cause of each kind of trouble on the card of its cache, and no other', async () => {
  const origin = await mockServer((_, response) => response.writeHead(500).end());
  const caches = {
    small: { maxEntries: 20 },
    brief: { ttl: 1 },
    purged: {},
    hot: {},
    huge: {},
    healthy: {},
    loaded: { origin: `${origin.url}/{key}` },
  };
  const api = await serve({ caches });
  const read = (ns, keyOf = (i) => `k${i % 40}`) =>
    api.post(
      `/batch?ns=${ns}`,
      range(ns === 'hot' ? 200 : 40).map((i) => ({ op: 'get', key: keyOf(i) })),
    );
  for (const ns of ['small', 'brief', 'purged', 'hot', 'healthy']) await fill(api, ns);
  api.clock.advance(2);
  await api.post('/evict?ns=brief&only=expired');
  await api.post('/invalidate?ns=purged&all=true');
  await api.put('/caches/huge/video', Buffer.alloc(3e6));
  for (const ns of ['small', 'brief', 'purged', 'healthy', 'loaded']) await read(ns);
  await read('hot', () => 'k1');
  const page = await visit(api, '/', { viewport: { width: 1300, height: 1200 } });
  await until(() => page.locator('.causes').allInnerTexts()).toEqual(
    [
      /^The cache is too small/,
      /^TTLs are too short/,
      /^Someone purged 40/,
      /^One key gets 100/,
      /^One value takes 2.9 MiB/,
      /^$/,
      /^The origin is failing/,
    ].map((start) => expect.stringMatching(new RegExp(`${start.source}[^\\n]*$`))),
  );
  await page.getByRole('link', { name: 'hot' }).click();
  await until(() => page.locator('#top-reads').innerText()).toMatch(/200\s+k1/);
});

it('says which cache took the memory, that the disk is full, and which peer is down', async () => {
  const { dataDir, wrap } = await smallDisk('size=1m');
  const [port, dead] = [await freePort(), await freePort()];
  const caches = { victim: {}, greedy: {}, files: { storage: 'disk', maxBytes: '1GiB' } };
  const api = await builtLarder(
    { dataDir, maxMemory: '4MiB', caches, peers: [port, dead].map((one) => `http://127.0.0.1:${one}`) },
    { wrap, port },
  );
  for (const [ns, count, bytes] of [
    ['victim', 150, 20_000],
    ['greedy', 170, 20_000],
    ['files', 20, 100_000],
  ])
    for (const i of range(count)) await api.put(`/caches/${ns}/${i}`, Buffer.alloc(bytes), LOCAL);
  const page = await visit(api);
  await until(() => page.locator('main').innerText()).toMatch(
    new RegExp(
      `1 of 2 up.*${dead} is down.*victim.*another cache holds part of it: greedy.*files.*The disk is full`,
      's',
    ),
  );
});

it('lets a page of a listed origin use the API, and no other', async () => {
  const [listed, other] = await Promise.all(range(2).map(() => mockServer((_, response) => response.end('page'))));
  const { url } = await serve({ corsOrigins: [listed.url], tokens: [{ token: 'secret', access: 'admin' }] });
  const use = async (base) => {
    const send = (method, path, body, token = 'secret') =>
      fetch(base + path, { method, body, headers: { authorization: `Bearer ${token}` } });
    const put = await send('PUT', '/caches/c/k', 'v');
    const answers = [
      await send('GET', '/caches/c/k'),
      await send('POST', '/batch?ns=c', '[]'),
      await send('DELETE', '/caches/c'),
      await send('GET', '/caches', null, 'wrong'),
    ];
    return [put.headers.has('etag'), ...answers.map(({ status }) => status)];
  };
  const page = await browser.newPage();
  onTestFinished(() => page.close());
  await page.goto(listed.url);
  expect(await page.evaluate(use, url)).toEqual([true, 200, 200, 204, 401]);
  await page.goto(other.url);
  await expect(page.evaluate(use, url)).rejects.toThrow(/Failed to fetch/);
});
