import { TRACE_FORMATS } from '../simulate/reading.js';
import { SIMULATED_POLICIES } from '../simulate/simulate.js';

export const HELP = `Larder, an HTTP cache server.

larder [serve] [flags]        Serve. With no file, there is a cache for each of four policies.
  --config FILE               YAML or JSON
  --host H                    default 127.0.0.1
  --port P                    default 8080
  --max-memory SIZE           for all caches together; default 512MiB
  --data-dir DIR              for disk caches, and to keep entries over a restart
  Other settings of the server are flags too: --max-value-bytes, --log-level, --access-log, ...
  Flags beat variables (LARDER_MAX_MEMORY, ..., and PORT), which beat the file. SIGHUP reloads it.
  Set LARDER_ADMIN_TOKEN to require a token.

larder check FILE             Check that a server could start with this file, and print what it means as JSON.

larder get CACHE KEY          Write a value to standard output. It takes --peek.
larder put CACHE KEY [VALUE]  Store VALUE, or else standard input.
                              It takes --ttl, --expiry, --priority, --tags, --admit and --content-type.
larder delete CACHE KEY       Delete an entry.
larder keys CACHE             List keys, one on each line. It takes --prefix, --tag and --limit.
larder invalidate CACHE       Remove the entries with a --prefix, with a --tag, or --all.
larder caches                 List the caches.
larder top CACHE              List the most read keys, or with --by bytes the largest. It takes --limit.
  --url URL                   the server; default LARDER_URL, or http://127.0.0.1:8080
  --json                      print JSON; keys prints one object on each line
  These commands send the token in LARDER_TOKEN. A miss exits with 1, and an error with 2.

larder simulate TRACE         Hit ratios on a log or a list of keys, plain or gzipped; - is standard input.
  --size N,...                cache sizes in entries; default 1% to 50% of the distinct keys
  --max-bytes SIZE,...        limits in bytes of values, in place of --size
  --policy P,...              ${SIMULATED_POLICIES.join(', ')}
  --json                      print JSON in place of a table
  --svg FILE                  also draw a chart
  --format F                  ${TRACE_FORMATS.join(', ')}; default: told from the first lines
  --column NAME|NUMBER        where the key is: a column counted from 1, or a field of JSON lines, with dots for nesting
  --bytes-column NAME|NUMBER  where a request's size is, if the format does not say
  --header[=false]            with a column number: whether the first row holds names; default: told from the rows
  --seed N                    for the random policies; default 1

larder --help | --version`;
