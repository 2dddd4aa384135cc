groups:
  - name: larder
    rules:
      - alert: LarderDown
        expr: up{job="larder"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."

      - alert: LarderErrors
        expr: |
          sum by (instance) (rate(larder_http_request_duration_seconds_count{status=~"5.."}[5m]))
            / sum by (instance) (rate(larder_http_request_duration_seconds_count[5m])) > 0.01
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} answers over 1% of requests with a 5xx."

      - alert: LarderLowHitRatio
        expr: |
          rate(larder_cache_hits_total[10m]) < rate(larder_cache_misses_total[10m])
            and rate(larder_cache_misses_total[10m]) > 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.cache }} misses more often than it hits. Ask the advisor."

      - alert: LarderMemoryPressure
        expr: rate(larder_cache_evictions_total{reason="memory"}[10m]) > 1
        for: 30m
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.cache }} loses entries to maxMemory, before its own limits."

      - alert: LarderTransfersFull
        expr: larder_inflight_bytes >= larder_max_inflight_bytes
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Large transfers on {{ $labels.instance }} are waiting for maxInflightBytes."

      - alert: LarderOriginFailing
        expr: |
          sum by (cache) (rate(larder_cache_origin_loads_total{result=~"error|timeout|backoff"}[5m]))
            / sum by (cache) (rate(larder_cache_origin_loads_total[5m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over a tenth of the loads for {{ $labels.cache }} fail. Stale values may be hiding that."

      - alert: LarderSettingsDiffer
        expr: min by (proxy, cache) (larder_cache_settings_digest) != max by (proxy, cache) (larder_cache_settings_digest)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The servers disagree about the settings of {{ $labels.cache }}. Its description says how."

      - alert: LarderLogDropped
        expr: rate(larder_log_lines_dropped_total[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot write its log."

      - alert: LarderCacheTooSmall
        expr: |
          rate(larder_cache_misses_total[10m]) > rate(larder_cache_hits_total[10m])
            and ignoring (reason) rate(larder_cache_evictions_total{reason="policy"}[10m]) > 1
        for: 30m
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.cache }} evicts live entries and misses more often than it hits. Raise its limit."

      - alert: LarderTtlTooShort
        expr: |
          rate(larder_cache_misses_total[10m]) > rate(larder_cache_hits_total[10m])
            and ignoring (reason) rate(larder_cache_evictions_total{reason="expired"}[10m])
              > ignoring (reason) rate(larder_cache_misses_total[10m]) / 2
        for: 30m
        labels: { severity: info }
        annotations:
          summary: "Most misses of {{ $labels.cache }} follow an expiry. Its TTLs may be too short."

      - alert: LarderPurged
        expr: |
          sum by (cache) (increase(larder_cache_removals_total{reason="invalidated"}[10m]))
            > sum by (cache) (max_over_time(larder_cache_entries[10m])) / 2 + 100
        for: 0m
        labels: { severity: info }
        annotations:
          summary: "Someone purged most of {{ $labels.cache }}. The log names the token."

      - alert: LarderHotKey
        expr: |
          larder_cache_hottest_key_ratio > 0.5 and rate(larder_cache_hits_total[10m]) > 100
        for: 30m
        labels: { severity: info }
        annotations:
          summary: "One key gets most of the reads of {{ $labels.cache }}. GET /top names it."

      - alert: LarderHugeValue
        expr: |
          larder_cache_largest_value_bytes > larder_cache_bytes / 2 and larder_cache_largest_value_bytes > 2^20
        for: 30m
        labels: { severity: info }
        annotations:
          summary: "One value takes most of {{ $labels.cache }}. GET /top?by=bytes names it."

      - alert: LarderDiskFull
        expr: |
          increase(larder_disk_full_total[10m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The disk of {{ $labels.instance }} is full, so its caches evict before they reach maxBytes."

      - alert: LarderPeerDown
        expr: |
          min by (peer) (larder_peer_up) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.peer }} is down, or has a different list of peers. Requests for its keys fail."
