# promtool test rules deploy/prometheus/alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 15s

tests:
  - name: a healthy service raises nothing, nor do brief upsets
    interval: 15s
    input_series:
      - { series: 'up{job="stirsense"}', values: 1x20 0 1x99 }
      - { series: 'stirsense_link_up{job="stirsense"}', values: 1x20 0 1x99 }
      - { series: 'stirsense_reconnects_total{job="stirsense"}', values: 0x21 1x99 }
      - { series: 'stirsense_store_healthy{job="stirsense"}', values: 1x120 }
      - { series: 'stirsense_config_in_force{job="stirsense"}', values: 1x9 0x8 1x101 }
      - { series: 'stirsense_lab_disagrees{job="stirsense", unit="a", sensor="lab"}', values: 0x120 }
      - { series: 'stirsense_sample_period_seconds{job="stirsense", unit="slow"}', values: 60x120 }
      - { series: 'stirsense_estimate_age_seconds{job="stirsense", unit="slow"}', values: 59x120 }
      - { series: 'stirsense_quality{job="stirsense", unit="a", quality="uncertain"}', values: 1x7 0x113 }
      - { series: 'stirsense_sensor_health{job="stirsense", unit="a", sensor="T"}', values: 0x9 3 0x110 }
      - { series: 'stirsense_certificate_expiry_timestamp_seconds{role="http"}', values: 3000000x120 }
    promql_expr_test:
      - expr: max_over_time(ALERTS{alertstate="firing"}[30m])
        eval_time: 30m
        exp_samples: []

  - name: a lost link raises one alert
    interval: 15s
    input_series:
      - { series: 'up{job="stirsense"}', values: 1x120 }
      - { series: 'stirsense_link_up{job="stirsense"}', values: 1x3 0x117 }
      - { series: 'stirsense_sample_period_seconds{job="stirsense", unit="a"}', values: 1x120 }
      - { series: 'stirsense_estimate_age_seconds{job="stirsense", unit="a"}', values: 0x3 15+15x117 }
      - { series: 'stirsense_quality{job="stirsense", unit="a", quality="bad"}', values: 0x5 1x115 }
      - { series: 'stirsense_write_failures_total{job="stirsense", unit="a"}', values: 0x3 1+1x117 }
    alert_rule_test:
      - alertname: StirsenseLinkDown
        eval_time: 90s
        exp_alerts:
          - exp_labels: { job: stirsense, severity: critical }
            exp_annotations: { summary: The link to the plant is down. /healthz says why. }
    promql_expr_test:
      - expr: count(ALERTS)
        eval_time: 30m
        exp_samples: [{ labels: "{}", value: 1 }]

  - name: a unit that is not running raises nothing, and silences no other
    interval: 15s
    input_series:
      - { series: 'up{job="stirsense"}', values: 1x120 }
      - { series: 'stirsense_link_up{instance="north"}', values: 1x120 }
      - { series: 'stirsense_idle{instance="north", unit="a"}', values: 0x3 1x117 }
      - { series: 'stirsense_quality{instance="north", unit="a", quality="uncertain"}', values: 1x3 0x117 }
      - { series: 'stirsense_quality{instance="north", unit="a", quality="bad"}', values: 0x3 1x117 }
      - { series: 'stirsense_sensor_health{instance="north", unit="a", sensor="T"}', values: 1x120 }
      - { series: 'stirsense_sample_period_seconds{instance="north", unit="a"}', values: 1x120 }
      - { series: 'stirsense_missed_samples_total{instance="north", unit="a"}', values: 0x3 1+1x117 }
      - { series: 'stirsense_shed_samples_total{instance="north", unit="a"}', values: 0x120 }
      - { series: 'stirsense_lab_disagrees{instance="north", unit="a", sensor="lab"}', values: 0x3 1x117 }
      - { series: 'stirsense_idle{instance="north", unit="ended"}', values: 0x18 1x102 }
      - { series: 'stirsense_quality{instance="north", unit="ended", quality="uncertain"}', values: 1x18 0x102 }
      - { series: 'stirsense_idle{instance="north", unit="b"}', values: 0x120 }
      - { series: 'stirsense_quality{instance="north", unit="b", quality="bad"}', values: 1x120 }
      - { series: 'stirsense_idle{instance="south", unit="b"}', values: 1x120 }
    promql_expr_test:
      - expr: count by (alertname, unit) (max_over_time(ALERTS{alertstate="firing"}[30m]))
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StirsenseQualityBad", unit="b"}', value: 1 }]

  - name: faults of one unit
    interval: 15s
    input_series:
      - { series: 'stirsense_link_up{instance="north"}', values: 1x80 }
      - { series: 'stirsense_link_up{instance="south"}', values: 0x80 }
      - { series: 'stirsense_sample_period_seconds{instance="north", unit="a"}', values: 1x80 }
      - { series: 'stirsense_estimate_age_seconds{instance="north", unit="a"}', values: 0+15x80 }
      - { series: 'stirsense_quality{instance="north", unit="a", quality="bad"}', values: 1x80 }
      - series: 'stirsense_quality{instance="north", unit="b", quality="uncertain"}'
        values: 1x9 0 1x9 0 1x9 0 1x9 0
      - { series: 'stirsense_sensor_health{instance="north", unit="a", sensor="T1"}', values: 3 3 3 5x77 }
      - { series: 'stirsense_missed_samples_total{instance="north", unit="a"}', values: 0x80 }
      - { series: 'stirsense_shed_samples_total{instance="north", unit="a"}', values: 0+1x80 }
      - { series: 'stirsense_write_failures_total{instance="north", unit="a"}', values: 0+15x80 }
    alert_rule_test:
      - alertname: StirsenseEstimateStale
        eval_time: 1m
        exp_alerts:
          - exp_labels: { instance: north, unit: a, severity: critical }
            exp_annotations: { summary: "a makes no new estimates, although the link is up." }
      - alertname: StirsenseQualityBad
        eval_time: 1m
        exp_alerts:
          - exp_labels: { instance: north, unit: a, quality: bad, severity: critical }
            exp_annotations: { summary: The estimate of a is bad. /estimate says why. }
      - alertname: StirsenseQualityPoor
        eval_time: 6m
        exp_alerts:
          - exp_labels: { instance: north, unit: b, quality: uncertain, severity: warning }
            exp_annotations: { summary: The estimate of b is uncertain most of the time. /estimate says why. }
      - alertname: StirsenseSensorSuspect
        eval_time: 2m
        exp_alerts:
          - exp_labels: { instance: north, unit: a, sensor: T1, severity: warning }
            exp_annotations: { summary: T1 of a is suspect. /estimate says how. }
      - alertname: StirsenseSamplesMissed
        eval_time: 5m
        exp_alerts:
          - exp_labels: { instance: north, unit: a, severity: warning }
            exp_annotations: { summary: a misses or sheds over 1% of its samples. }
      - alertname: StirsenseWritesFailing
        eval_time: 3m
        exp_alerts:
          - exp_labels: { instance: north, unit: a, severity: critical }
            exp_annotations: { summary: The plant does not take what a writes. The log names the tag. }

  - name: with a scrape each minute, writes that keep failing raise an alert, and one failure does not
    interval: 1m
    input_series:
      - { series: 'stirsense_write_failures_total{unit="a"}', values: 0+60x30 }
      - { series: 'stirsense_write_failures_total{unit="b"}', values: 0x9 1x20 }
    promql_expr_test:
      - expr: count by (unit) (max_over_time(ALERTS{alertname="StirsenseWritesFailing", alertstate="firing"}[30m]))
        eval_time: 30m
        exp_samples: [{ labels: '{unit="a"}', value: 1 }]

  - name: a lab that disagrees raises an alert, but no sensor that is out of service does
    interval: 1m
    input_series:
      - { series: 'stirsense_link_up{instance="north"}', values: 1x20 }
      - { series: 'stirsense_lab_disagrees{instance="north", unit="a", sensor="lab"}', values: 0x4 1x10 0x4 }
      - { series: 'stirsense_sensor_health{instance="north", unit="a", sensor="lab"}', values: 0x20 }
      - { series: 'stirsense_lab_disagrees{instance="north", unit="a", sensor="GC"}', values: 1x20 }
      - { series: 'stirsense_sensor_health{instance="north", unit="a", sensor="GC"}', values: 9x20 }
    alert_rule_test:
      - alertname: StirsenseLabDisagrees
        eval_time: 6m
        exp_alerts:
          - exp_labels: { instance: north, unit: a, sensor: lab, severity: warning }
            exp_annotations: { summary: The estimate of a has stopped agreeing with lab. /validation has the figures. }
      - { alertname: StirsenseLabDisagrees, eval_time: 17m, exp_alerts: [] }
      - { alertname: StirsenseSensorSuspect, eval_time: 17m, exp_alerts: [] }

  - name: faults of the service
    interval: 1m
    input_series:
      - { series: 'up{job="stirsense", instance="north"}', values: 1x20 0x5 }
      - { series: stirsense_reconnects_total, values: 0+1x20 }
      - { series: stirsense_store_healthy, values: 0x20 }
      - { series: stirsense_config_in_force, values: 0x20 }
      - { series: 'stirsense_certificate_expiry_timestamp_seconds{role="http"}', values: 2592300x20 }
    alert_rule_test:
      - alertname: StirsenseDown
        eval_time: 22m
        exp_alerts:
          - exp_labels: { job: stirsense, instance: north, severity: critical }
            exp_annotations: &down
              summary: The service does not answer. Tags that it writes keep their last values.
      - alertname: StirsenseDown # and when the target has vanished
        eval_time: 40m
        exp_alerts:
          - exp_labels: { job: stirsense, severity: critical }
            exp_annotations: *down
      - alertname: StirsenseLinkFlapping
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: The link to the plant keeps dropping. }
      - alertname: StirsenseStoreFailing
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "The store cannot be used, or has lost something. /healthz says why." }
      - alertname: StirsenseReloadRefused
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: The configuration file is not in force. /healthz says why. }
      - { alertname: StirsenseCertificateExpiring, eval_time: 4m, exp_alerts: [] }
      - alertname: StirsenseCertificateExpiring
        eval_time: 6m
        exp_alerts:
          - exp_labels: { role: http, severity: warning }
            exp_annotations: { summary: "The http certificate expires within 30 days, or has expired." }

  - name: a standby loses its partner and takes over, and elsewhere two services write
    interval: 1m
    input_series:
      - { series: 'stirsense_active{instance="b"}', values: 0x4 1x20 }
      - { series: 'stirsense_partner_ready{instance="b"}', values: 1x4 0x20 }
      - { series: 'stirsense_active{instance="alone"}', values: 1x25 }
      - { series: 'stirsense_second_writer{instance="alone"}', values: 0x4 1x20 }
    alert_rule_test:
      - { alertname: StirsensePartnerLost, eval_time: 4m, exp_alerts: [] }
      - alertname: StirsensePartnerLost
        eval_time: 7m
        exp_alerts:
          - exp_labels: { instance: b, severity: warning }
            exp_annotations: { summary: "The other service of the pair is lost, or could not take over. /healthz says why." }
      - alertname: StirsenseTakeover
        eval_time: 7m
        exp_alerts:
          - exp_labels: { instance: b, severity: warning }
            exp_annotations: { summary: This service has become the active one of its pair. }
      - { alertname: StirsenseTakeover, eval_time: 20m, exp_alerts: [] }
      - alertname: StirsenseSecondWriter
        eval_time: 7m
        exp_alerts:
          - exp_labels: { instance: alone, severity: critical }
            exp_annotations: { summary: Another service writes the same tags. /healthz names the unit. }

  - name: a LIMS may be away for a few minutes
    interval: 1m
    input_series:
      - { series: stirsense_lims_healthy, values: 0x5 1 0x15 }
    alert_rule_test:
      - { alertname: StirsenseLimsFailing, eval_time: 12m, exp_alerts: [] }
      - alertname: StirsenseLimsFailing
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "Lab results are not coming from the LIMS, or not all. /healthz says why." }

  - name: one area's target vanishes while another is up, and a failed scrape raises one alert
    interval: 1m
    input_series:
      - { series: 'up{job="stirsense", instance="north"}', values: 1x30 }
      - { series: 'stirsense_link_up{job="stirsense", instance="north"}', values: 1x30 }
      - { series: 'up{job="stirsense", instance="south"}', values: 1x5 stale }
      - { series: 'stirsense_link_up{job="stirsense", instance="south"}', values: 1x5 stale }
      - { series: 'up{job="stirsense", instance="west", pod="stirsense-0"}', values: 1x5 0x25 }
      - { series: 'stirsense_link_up{job="stirsense", instance="west", pod="stirsense-0"}', values: 1x5 stale }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="StirsenseDown", instance="south"}', value: 1 }
          - { labels: '{alertname="StirsenseDown", instance="west"}', value: 1 }

  - name: under the job of the pod annotations, only the area that has gone is down
    interval: 1m
    input_series:
      - { series: 'up{job="kubernetes-pods", namespace="other", instance="z"}', values: 0x30 }
      - { series: 'stirsense_link_up{job="kubernetes-pods", namespace="north", instance="a"}', values: 1x5 stale }
      - { series: 'stirsense_link_up{job="kubernetes-pods", namespace="north", instance="b"}', values: _x5 1x25 }
      - series: 'stirsense_link_up{job="kubernetes-pods", kubernetes_namespace="south", instance="c"}'
        values: 1x20 stale
    promql_expr_test:
      - { expr: 'max_over_time(ALERTS[20m])', eval_time: 20m, exp_samples: [] }
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples: [{ labels: '{alertname="StirsenseDown", instance="south"}', value: 1 }]
