# A team's build cache; docs/build-cache.md says how to point each tool at it. Keep the caches that you need.
# Their maxBytes come to 275 GiB. On a smaller disk they evict sooner, and the start warns of it.
dataDir: ./larder-data
# For the keys, about 150 bytes each.
maxMemory: 1GiB
autoCreate: false

tokens:
  # For builds of trusted branches only: whoever can write decides what everyone else runs.
  - { name: ci, token: "${CI_TOKEN}", access: write }
  # For laptops, pull requests and Prometheus.
  - { name: readers, token: "${READ_TOKEN}", access: read }
  - { name: operator, token: "${ADMIN_TOKEN}", access: admin }
# This line would let anyone read without a token.
# anonymous: { access: read }

# The default policy is LRU. auto would favour small outputs, and large ones often cost the most to build.
defaults: { storage: disk, maxBytes: 25GiB, maxValueBytes: 4GiB, maxEntries: 2000000 }

caches:
  turbo: { protocol: turborepo, maxBytes: 50GiB }
  nx: { protocol: nx, maxBytes: 50GiB }
  sccache: { protocol: webdav }
  bazel: { protocol: bazel, maxBytes: 75GiB }
  gradle: {}
  maven: { protocol: webdav }
  ccache: {}
