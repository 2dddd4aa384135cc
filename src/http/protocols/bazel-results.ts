import { BinaryReader, WireType } from '@bufbuild/protobuf/wire';

// These functions read the parts of the Remote Execution API's messages that name files. They throw for other bytes.

const ACTION_RESULT = { outputFiles: 2, outputDirectories: 3, stdoutDigest: 6, stderrDigest: 8 };
const TREE = { root: 1, children: 2 };
const OUTPUT_DIRECTORY_TREE_DIGEST = 3;
const DIRECTORY_FILES = 1;
/** The number is the same in OutputFile and in FileNode. */
const FILE_DIGEST = 2;
const DIGEST_HASH = 1;

/** Returns the embedded messages or strings that have one of these field numbers, in each of `messages`. */
function fieldsOf(messages: Uint8Array[], ...numbers: number[]): Uint8Array[] {
  const found: Uint8Array[] = [];
  for (const message of messages) {
    for (const reader = new BinaryReader(message); reader.pos < reader.len; ) {
      const [number, type] = reader.tag();
      if (type === WireType.LengthDelimited && numbers.includes(number)) found.push(reader.bytes());
      else reader.skip(type, number);
    }
  }
  return found;
}

function hashesOf(digests: Uint8Array[]): string[] {
  return fieldsOf(digests, DIGEST_HASH).map((bytes) => {
    const hash = Buffer.from(bytes).toString('latin1');
    if (!/^[0-9a-f]{64}$/.test(hash)) throw new Error('A digest is not a SHA-256.');
    return hash;
  });
}

/** Returns the hashes that an ActionResult names. A tree is a file that names more files. */
export function filesOfResult(result: Uint8Array): { files: string[]; trees: string[] } {
  const { outputFiles, outputDirectories, stdoutDigest, stderrDigest } = ACTION_RESULT;
  return {
    files: hashesOf([
      ...fieldsOf(fieldsOf([result], outputFiles), FILE_DIGEST),
      ...fieldsOf([result], stdoutDigest, stderrDigest),
    ]),
    trees: hashesOf(fieldsOf(fieldsOf([result], outputDirectories), OUTPUT_DIRECTORY_TREE_DIGEST)),
  };
}

export function filesOfTree(tree: Uint8Array): string[] {
  return hashesOf(fieldsOf(fieldsOf(fieldsOf([tree], TREE.root, TREE.children), DIRECTORY_FILES), FILE_DIGEST));
}
