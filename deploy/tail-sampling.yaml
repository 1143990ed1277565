# Keeps every trace that failed or was slow, and a tenth of the others. Health checks are never kept.
# This is the `tail_sampling` block of an OpenTelemetry Collector. docs/sampling-policies.md lists what it can hold.
decision_wait: 30s
policies:
  - name: health-checks
    type: drop
    drop:
      drop_sub_policy:
        - name: health-path
          type: string_attribute
          string_attribute:
            key: url.path
            values: [/health, /healthz, /livez, /readyz]
  - name: errors
    type: status_code
    status_code:
      status_codes: [ERROR]
  - name: slow
    type: latency
    latency:
      threshold_ms: 1000
  - name: a-tenth
    type: probabilistic
    probabilistic:
      sampling_percentage: 10
