import { generateKeyPairSync } from 'node:crypto';
import { expect, it } from 'vitest';
import { freePort, Started, scratchFile, scratchFolder } from '../../load/support/processes.js';
import { until } from '../support/http.js';
import { daemon, PROGRAMS } from '../support/tools.js';

async function startApiServer() {
  const [store, storePeers, port] = await Promise.all([freePort(), freePort(), freePort()]);
  const storeUrl = `http://127.0.0.1:${store}`;
  await daemon(
    [
      `${PROGRAMS}/bin/etcd`,
      `--data-dir=${scratchFolder()}`,
      `--listen-client-urls=${storeUrl}`,
      `--advertise-client-urls=${storeUrl}`,
      `--listen-peer-urls=http://127.0.0.1:${storePeers}`,
    ],
    store,
  );
  const key = scratchFile(
    generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ type: 'pkcs1', format: 'pem' }),
    'key',
  );
  const flags = {
    'etcd-servers': storeUrl,
    'bind-address': '127.0.0.1',
    'advertise-address': '192.0.2.1',
    'endpoint-reconciler-type': 'none',
    'secure-port': port,
    'cert-dir': scratchFolder(),
    'token-auth-file': scratchFile('secret,admin,1,system:masters\n', 'tokens'),
    'service-account-key-file': key,
    'service-account-signing-key-file': key,
    'service-account-issuer': 'larder-test',
    'service-cluster-ip-range': '10.0.0.0/24',
    'disable-admission-plugins': 'ServiceAccount',
  };
  await daemon(
    [`${PROGRAMS}/bin/kube-apiserver`, ...Object.entries(flags).map(([name, value]) => `--${name}=${value}`)],
    port,
  );
  const access = [
    `--server=https://127.0.0.1:${port}`,
    '--token=secret',
    '--insecure-skip-tls-verify',
    `--cache-dir=${scratchFolder()}`,
  ];
  const kubectl = (...args) => new Started([`${PROGRAMS}/bin/kubectl`, ...access, '-n', 'cache', ...args]).result();
  await until(() => kubectl('get', '--raw', '/readyz').catch(String)).toBe('ok');
  return kubectl;
}

it('has manifests whose pods a real API server admits under the restricted Pod Security Standard', async () => {
  const kubectl = await startApiServer();
  await kubectl('create', 'namespace', 'cache');
  await kubectl(
    'label',
    'namespace',
    'cache',
    ...['enforce', 'warn'].map((mode) => `pod-security.kubernetes.io/${mode}=restricted`),
  );
  await until(() => kubectl('run', 'plain', '--image=larder', '--dry-run=server').catch(String)).toMatch(
    /violates PodSecurity/,
  );
  await kubectl('apply', '-k', 'deploy', '--validate=strict', '--warnings-as-errors');

  // No controller runs here, so the test makes the pods that they would.
  const { items } = JSON.parse(await kubectl('get', 'statefulsets,deployments', '-o', 'json'));
  for (const { metadata, spec } of items) {
    const claims = (spec.volumeClaimTemplates ?? []).map(({ metadata: { name } }) => ({
      name,
      persistentVolumeClaim: { claimName: name },
    }));
    const pod = {
      apiVersion: 'v1',
      kind: 'Pod',
      metadata: { name: metadata.name },
      spec: { volumes: claims, ...spec.template.spec },
    };
    expect(await kubectl('create', '-f', scratchFile(JSON.stringify(pod), 'pod.json'))).toMatch(/created/);
  }
  expect(items[0].spec.template.spec.securityContext.fsGroupChangePolicy).toBe('OnRootMismatch');
  expect(await kubectl('get', 'poddisruptionbudgets', '-o', 'jsonpath={..spec.maxUnavailable}')).toBe('1 1');
});
