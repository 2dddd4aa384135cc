rule_files: [alerts.yml]

tests:
  - name: LarderDown fires for the one in trouble, and not at once
    interval: 1m
    input_series:
      - series: 'up{job="larder",instance="a"}'
        values: 0x10
      - series: 'up{job="larder",instance="b"}'
        values: 1x10
    alert_rule_test:
      - { alertname: LarderDown, eval_time: 1m, exp_alerts: [] }
      - alertname: LarderDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, job: larder, instance: a }
            exp_annotations: { summary: "a cannot be scraped." }

  - name: LarderErrors fires for the one in trouble, and not at once
    interval: 1m
    input_series:
      - series: 'larder_http_request_duration_seconds_count{instance="a",status="200"}'
        values: 0+1000x20
      - series: 'larder_http_request_duration_seconds_count{instance="a",status="503"}'
        values: 0+50x20
      - series: 'larder_http_request_duration_seconds_count{instance="b",status="404"}'
        values: 0+1000x20
      - series: 'larder_http_request_duration_seconds_count{instance="b",status="502"}'
        values: 0+1x20
    alert_rule_test:
      - { alertname: LarderErrors, eval_time: 1m, exp_alerts: [] }
      - alertname: LarderErrors
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "a answers over 1% of requests with a 5xx." }

  - name: LarderLowHitRatio fires for the one in trouble, and not at once
    interval: 1m
    input_series:
      - series: 'larder_cache_hits_total{cache="poor"}'
        values: 0+100x60
      - series: 'larder_cache_misses_total{cache="poor"}'
        values: 0+600x60
      - series: 'larder_cache_hits_total{cache="good"}'
        values: 0+6000x60
      - series: 'larder_cache_misses_total{cache="good"}'
        values: 0+600x60
      - series: 'larder_cache_hits_total{cache="quiet"}'
        values: 0+0x60
      - series: 'larder_cache_misses_total{cache="quiet"}'
        values: 0+5x60
    alert_rule_test:
      - { alertname: LarderLowHitRatio, eval_time: 1m, exp_alerts: [] }
      - alertname: LarderLowHitRatio
        eval_time: 50m
        exp_alerts:
          - exp_labels: { severity: warning, cache: poor }
            exp_annotations: { summary: "poor misses more often than it hits. Ask the advisor." }

  - name: LarderMemoryPressure fires for the one in trouble, and not at once
    interval: 1m
    input_series:
      - series: 'larder_cache_evictions_total{cache="a",reason="memory"}'
        values: 0+600x60
      - series: 'larder_cache_evictions_total{cache="b",reason="policy"}'
        values: 0+600x60
    alert_rule_test:
      - { alertname: LarderMemoryPressure, eval_time: 1m, exp_alerts: [] }
      - alertname: LarderMemoryPressure
        eval_time: 50m
        exp_alerts:
          - exp_labels: { severity: info, cache: a, reason: memory }
            exp_annotations: { summary: "a loses entries to maxMemory, before its own limits." }

  - name: LarderTransfersFull fires for the one in trouble, and not at once
    interval: 1m
    input_series:
      - series: 'larder_inflight_bytes{instance="a"}'
        values: 100x10
      - series: 'larder_max_inflight_bytes{instance="a"}'
        values: 100x10
      - series: 'larder_inflight_bytes{instance="b"}'
        values: 50x10
      - series: 'larder_max_inflight_bytes{instance="b"}'
        values: 100x10
    alert_rule_test:
      - { alertname: LarderTransfersFull, eval_time: 1m, exp_alerts: [] }
      - alertname: LarderTransfersFull
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "Large transfers on a are waiting for maxInflightBytes." }

  - name: LarderOriginFailing fires for the one in trouble, and not at once
    interval: 1m
    input_series:
      - series: 'larder_cache_origin_loads_total{cache="a",result="ok"}'
        values: 0+100x20
      - series: 'larder_cache_origin_loads_total{cache="a",result="backoff"}'
        values: 0+50x20
      - series: 'larder_cache_origin_loads_total{cache="b",result="not_found"}'
        values: 0+100x20
    alert_rule_test:
      - { alertname: LarderOriginFailing, eval_time: 1m, exp_alerts: [] }
      - alertname: LarderOriginFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, cache: a }
            exp_annotations: { summary: "Over a tenth of the loads for a fail. Stale values may be hiding that." }

  - name: LarderSettingsDiffer compares the servers of one cluster only
    interval: 1m
    input_series:
      - { series: 'larder_cache_settings_digest{instance="a",proxy="p",cache="c"}', values: 1x10 }
      - { series: 'larder_cache_settings_digest{instance="b",proxy="p",cache="c"}', values: 2x10 }
      - { series: 'larder_cache_settings_digest{instance="a",proxy="p",cache="d"}', values: 3x10 }
      - { series: 'larder_cache_settings_digest{instance="x",proxy="q",cache="d"}', values: 4x10 }
    alert_rule_test:
      - { alertname: LarderSettingsDiffer, eval_time: 1m, exp_alerts: [] }
      - alertname: LarderSettingsDiffer
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning, proxy: p, cache: c }
            exp_annotations: { summary: "The servers disagree about the settings of c. Its description says how." }

  - name: LarderLogDropped fires while lines are being lost
    interval: 1m
    input_series:
      - { series: 'larder_log_lines_dropped_total{instance="a"}', values: 0+5x10 }
      - { series: 'larder_log_lines_dropped_total{instance="b"}', values: 7x10 }
    alert_rule_test:
      - alertname: LarderLogDropped
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "a cannot write its log." }

  - name: LarderCacheTooSmall fires only for the one in trouble
    interval: 1m
    input_series:
      - series: 'larder_cache_misses_total{cache="a"}'
        values: 0+600x60
      - series: 'larder_cache_misses_total{cache="b"}'
        values: 0+600x60
      - series: 'larder_cache_hits_total{cache="a"}'
        values: 0+60x60
      - series: 'larder_cache_hits_total{cache="b"}'
        values: 0+6000x60
      - series: 'larder_cache_evictions_total{cache="a",reason="policy"}'
        values: 0+600x60
      - series: 'larder_cache_evictions_total{cache="b",reason="policy"}'
        values: 0+600x60
    alert_rule_test:
      - alertname: LarderCacheTooSmall
        eval_time: 50m
        exp_alerts:
          - exp_labels: { severity: info, cache: a }
            exp_annotations: { summary: "a evicts live entries and misses more often than it hits. Raise its limit." }

  - name: LarderTtlTooShort fires only for the one in trouble
    interval: 1m
    input_series:
      - series: 'larder_cache_misses_total{cache="a"}'
        values: 0+600x60
      - series: 'larder_cache_misses_total{cache="b"}'
        values: 0+600x60
      - series: 'larder_cache_hits_total{cache="a"}'
        values: 0+60x60
      - series: 'larder_cache_hits_total{cache="b"}'
        values: 0+60x60
      - series: 'larder_cache_evictions_total{cache="a",reason="expired"}'
        values: 0+600x60
      - series: 'larder_cache_evictions_total{cache="b",reason="expired"}'
        values: 0+6x60
    alert_rule_test:
      - alertname: LarderTtlTooShort
        eval_time: 50m
        exp_alerts:
          - exp_labels: { severity: info, cache: a }
            exp_annotations: { summary: "Most misses of a follow an expiry. Its TTLs may be too short." }

  - name: LarderPurged fires only for the one in trouble
    interval: 1m
    input_series:
      - series: 'larder_cache_removals_total{cache="a",reason="invalidated"}'
        values: 0x45 1000x15
      - series: 'larder_cache_removals_total{cache="b",reason="invalidated"}'
        values: 0+1x60
      - series: 'larder_cache_entries{cache="a"}'
        values: 1000x45 0x15
      - series: 'larder_cache_entries{cache="b"}'
        values: 1000x60
    alert_rule_test:
      - alertname: LarderPurged
        eval_time: 50m
        exp_alerts:
          - exp_labels: { severity: info, cache: a }
            exp_annotations: { summary: "Someone purged most of a. The log names the token." }

  - name: LarderHotKey fires only for the one in trouble
    interval: 1m
    input_series:
      - series: 'larder_cache_hottest_key_ratio{cache="a"}'
        values: 0.9x60
      - series: 'larder_cache_hottest_key_ratio{cache="b"}'
        values: 0.1x60
      - series: 'larder_cache_hits_total{cache="a"}'
        values: 0+60000x60
      - series: 'larder_cache_hits_total{cache="b"}'
        values: 0+60000x60
    alert_rule_test:
      - alertname: LarderHotKey
        eval_time: 50m
        exp_alerts:
          - exp_labels: { severity: info, cache: a }
            exp_annotations: { summary: "One key gets most of the reads of a. GET /top names it." }

  - name: LarderHugeValue fires only for the one in trouble
    interval: 1m
    input_series:
      - series: 'larder_cache_largest_value_bytes{cache="a"}'
        values: 9000000x60
      - series: 'larder_cache_largest_value_bytes{cache="b"}'
        values: 2000000x60
      - series: 'larder_cache_bytes{cache="a"}'
        values: 10000000x60
      - series: 'larder_cache_bytes{cache="b"}'
        values: 10000000x60
    alert_rule_test:
      - alertname: LarderHugeValue
        eval_time: 50m
        exp_alerts:
          - exp_labels: { severity: info, cache: a }
            exp_annotations: { summary: "One value takes most of a. GET /top?by=bytes names it." }

  - name: LarderDiskFull fires only for the one in trouble
    interval: 1m
    input_series:
      - series: 'larder_disk_full_total{instance="a"}'
        values: 0+1x60
      - series: 'larder_disk_full_total{instance="b"}'
        values: 3x60
    alert_rule_test:
      - alertname: LarderDiskFull
        eval_time: 50m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "The disk of a is full, so its caches evict before they reach maxBytes." }

  - name: LarderPeerDown fires only for the one in trouble
    interval: 1m
    input_series:
      - series: 'larder_peer_up{peer="a"}'
        values: 0x60
      - series: 'larder_peer_up{peer="b"}'
        values: 1x60
    alert_rule_test:
      - alertname: LarderPeerDown
        eval_time: 50m
        exp_alerts:
          - exp_labels: { severity: critical, peer: a }
            exp_annotations: { summary: "a is down, or has a different list of peers. Requests for its keys fail." }
