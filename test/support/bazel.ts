import { createHash } from 'node:crypto';
import { BinaryWriter, WireType } from '@bufbuild/protobuf/wire';

export const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

const field = (number, ...parts) =>
  Buffer.from(new BinaryWriter().tag(number, WireType.LengthDelimited).bytes(Buffer.concat(parts)).finish());
const digestOf = (bytes) => field(1, Buffer.from(sha256(bytes)));

/** Uploads an action's result, which names a file, a log, an empty file and a directory with a nested file. */
export async function uploadAction(api, base, name) {
  const [file, log, nested] = ['file', 'log', 'nested'].map((part) => Buffer.from(`${name} ${part}`));
  const tree = Buffer.concat([field(1), field(2, field(1, field(2, digestOf(nested))))]);
  const result = Buffer.concat([
    field(2, field(1, Buffer.from(name)), field(2, digestOf(file))),
    field(2, field(2, digestOf(''))),
    field(3, field(3, digestOf(tree))),
    field(6, digestOf(log)),
  ]);
  const files = [file, log, nested, tree].map((bytes) => [`${base}/cas/${sha256(bytes)}`, bytes]);
  for (const [path, bytes] of [...files, [`${base}/ac/${sha256(name)}`, result]]) await api.put(path, bytes);
  return { path: `${base}/ac/${sha256(name)}`, result, files: files.map(([path]) => path) };
}
