# Prometheus alerting rules for nearload. docs/reference/monitoring.md describes them and the metrics.
# Version 0.1 has no nearload_by_service_* metrics, so each rule about a service falls back on the site-wide metric.
# Some released names keep older words: "blamed" means ejected by outlier detection, and "use" means utilisation.
groups:
  - name: nearload
    rules:
      - alert: NearloadDown
        expr: up{job="nearload"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The daemon at {{ $labels.instance }} does not respond."
          description: "Unless HAProxy carries its traffic, its own users get no service. See its log."

      - alert: NearloadNotReady
        expr: >-
          (nearload_by_service_ready or ignoring (service) nearload_ready) == 0
          and (nearload_by_service_draining or ignoring (service) nearload_draining) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}{{ with $labels.service }} ({{ . }}){{ end }} is not ready, and is not being drained."
          description: "Its /readyz says why."

      - alert: NearloadFailingRequests
        expr: |
          sum by (job, instance, service) (
            rate(nearload_by_service_requests_total{origin="user", code="5xx"}[5m])
              or ignoring (service) rate(nearload_requests_total{origin="user", code="5xx"}[5m])
          ) / sum by (job, instance, service) (
            rate(nearload_by_service_requests_total{origin="user"}[5m])
              or ignoring (service) rate(nearload_requests_total{origin="user"}[5m])
          ) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests that enter at {{ $labels.instance }}{{ with $labels.service }} ({{ . }}){{ end }} get a 5xx."
          description: "nearload_errors_total counts those that nearload caused, by reason. The rest are a backend's."

      - alert: NearloadShedding
        expr: (nearload_by_service_shedding or ignoring (service) nearload_shedding) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}{{ with $labels.service }} ({{ . }}){{ end }} is under lasting overload, and refuses what its backends cannot serve in time."
          description: "Add capacity, or check that trust lists and caps let it use its peers."

      - alert: NearloadSiteBlamed
        expr: (nearload_by_service_blamed or ignoring (service) nearload_blamed) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}{{ with $labels.service }} ({{ . }}){{ end }} has ejected the site {{ $labels.to }}, which fails requests that other sites serve."
          description: "That site gets only a trickle until it recovers. See the logs of its backends."

      - alert: NearloadBackendsDown
        expr: (nearload_by_service_backend_health_ratio or ignoring (service) nearload_backend_health_ratio) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "No backend of {{ $labels.instance }}{{ with $labels.service }} ({{ . }}){{ end }} is healthy."
          description: "Its requests run at other sites, except on routes that must stay local."

      - alert: NearloadOverloaded
        expr: (nearload_by_service_use_ratio or ignoring (service) nearload_use_ratio) > 0.95
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}{{ with $labels.service }} ({{ . }}){{ end }} is planned at {{ $value | humanizePercentage }} of its capacity."
          description: "No site that it may use is both near and idle enough to help. Add capacity, or check trust lists and caps."

      - alert: NearloadPeerUnreachable
        expr: nearload_unreachable_peers > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $value }} of its peers."
          description: "`nearload status --why` names them."

      - alert: NearloadFarFromOptimal
        expr: >-
          (avg_over_time(nearload_by_service_gap_ratio[10m]) or ignoring (service) avg_over_time(nearload_gap_ratio[10m])) > 0.5
          and (nearload_by_service_use_ratio or ignoring (service) nearload_use_ratio) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}{{ with $labels.service }} ({{ . }}){{ end }} sees a gap of {{ $value | humanizePercentage }}."
          description: "The plan does not settle. Look for exchanges that expire, and for demand that swings within seconds."

      - alert: NearloadCertificateExpiring
        # Version 0.1 exports no time to renew by, so for it the 14 days alone decide.
        expr: >-
          nearload_certificate_expiry_timestamp_seconds - time() < 14 * 86400
          unless nearload_certificate_renew_by_timestamp_seconds > time()
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }}, or its CA, expires in {{ $value | humanizeDuration }}."
          description: "Renew it with `nearload certs`. The daemon needs no restart."

      - alert: NearloadWarnings
        expr: nearload_warnings > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a lasting warning, such as a refused reload or too few sites for its replicas."
          description: "`nearload status` shows it."
