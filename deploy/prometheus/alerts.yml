# A lost link raises one alert, not one for each unit: the alerts about units hold back while it is down.
# Between runs a unit's quality is bad and its instruments may be off, so those about its process hold back too.
groups:
  - name: stirsense
    rules:
      # The services that answer, under any job name. A pod goes by its namespace, which outlasts its address.
      - record: instance:stirsense:answers
        expr: >-
          group by (job, instance) (label_replace(
            group by (job, area) (label_replace(label_replace(label_replace(stirsense_link_up,
              "area", "$1", "instance", "(.+)"),
              "area", "$1", "kubernetes_namespace", "(.+)"),
              "area", "$1", "namespace", "(.+)")),
            "instance", "$1", "area", "(.+)"))

      # A scrape fails, or a service that has answered does so no more, or none is known at all.
      - alert: StirsenseDown
        expr: >-
          up{job="stirsense"} == 0
          or on (job, instance) (max_over_time(instance:stirsense:answers[7d]) unless instance:stirsense:answers)
          or (absent(up{job="stirsense"}) unless on () max_over_time(instance:stirsense:answers[7d]))
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The service does not answer. Tags that it writes keep their last values.

      - alert: StirsenseLinkDown
        expr: stirsense_link_up == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: The link to the plant is down. /healthz says why.

      - alert: StirsenseLinkFlapping
        expr: increase(stirsense_reconnects_total[15m]) > 3.5
        labels: { severity: warning }
        annotations:
          summary: The link to the plant keeps dropping.

      - alert: StirsenseEstimateStale
        expr: >-
          stirsense_estimate_age_seconds > clamp_min(3 * stirsense_sample_period_seconds, 10)
          unless on (job, instance) stirsense_link_up == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.unit }} makes no new estimates, although the link is up."

      - alert: StirsenseQualityBad
        expr: >-
          stirsense_quality{quality="bad"} == 1
          unless on (job, instance) stirsense_link_up == 0
          unless on (job, instance, unit) stirsense_idle == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The estimate of {{ $labels.unit }} is bad. /estimate says why."

      # A share of the time, so that a quality that flickers is caught too.
      - alert: StirsenseQualityPoor
        expr: >-
          avg_over_time(stirsense_quality{quality="uncertain"}[10m]) > 0.5
          unless on (job, instance) stirsense_link_up == 0
          unless on (job, instance, unit) stirsense_idle == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The estimate of {{ $labels.unit }} is uncertain most of the time. /estimate says why."

      # 9 is out of service, which somebody has asked for.
      - alert: StirsenseSensorSuspect
        expr: >-
          stirsense_sensor_health > 0 != 9
          unless on (job, instance) stirsense_link_up == 0
          unless on (job, instance, unit) stirsense_idle == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.sensor }} of {{ $labels.unit }} is suspect. /estimate says how."

      # The service makes the test, result by result: a rule sees only scrapes, and would count one result many times.
      - alert: StirsenseLabDisagrees
        expr: >-
          stirsense_lab_disagrees == 1
          unless on (job, instance, unit, sensor) stirsense_sensor_health == 9
          unless on (job, instance) stirsense_link_up == 0
          unless on (job, instance, unit) stirsense_idle == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The estimate of {{ $labels.unit }} has stopped agreeing with {{ $labels.sensor }}. /validation has the figures."

      - alert: StirsenseSamplesMissed
        expr: >-
          (rate(stirsense_missed_samples_total[5m]) + rate(stirsense_shed_samples_total[5m]))
          * stirsense_sample_period_seconds > 0.01
          unless on (job, instance, unit) stirsense_idle == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.unit }} misses or sheds over 1% of its samples."

      # With a scrape each minute, the first window never holds two. `irate` takes the last two.
      - alert: StirsenseWritesFailing
        expr: >-
          (rate(stirsense_write_failures_total[1m]) > 0 or irate(stirsense_write_failures_total[5m]) > 0)
          unless on (job, instance) stirsense_link_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The plant does not take what {{ $labels.unit }} writes. The log names the tag."

      - alert: StirsenseStoreFailing
        expr: stirsense_store_healthy == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The store cannot be used, or has lost something. /healthz says why.

      - alert: StirsensePartnerLost
        expr: stirsense_partner_ready == 0 unless on (job, instance) stirsense_link_up == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The other service of the pair is lost, or could not take over. /healthz says why.

      - alert: StirsenseTakeover
        expr: stirsense_active == 1 and changes(stirsense_active[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: This service has become the active one of its pair.

      - alert: StirsenseSecondWriter
        expr: stirsense_second_writer == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: Another service writes the same tags. /healthz names the unit.

      - alert: StirsenseLimsFailing
        expr: stirsense_lims_healthy == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Lab results are not coming from the LIMS, or not all. /healthz says why.

      - alert: StirsenseReloadRefused
        expr: stirsense_config_in_force == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The configuration file is not in force. /healthz says why.

      - alert: StirsenseCertificateExpiring
        expr: stirsense_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.role }} certificate expires within 30 days, or has expired."
