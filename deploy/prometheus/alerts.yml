# docs/operating/operations.md says what to do about each alert. The thresholds are ours.
groups:
  - name: rtrs-site
    rules:
      - alert: RtrsDown
        expr: up{job=~"rtrs-gateway|rtrs-feed|rtrs-watch"} == 0
        for: 1m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} cannot be scraped"}
      - alert: RtrsNoReadySite
        expr: max by (feed) (rtrs_ready) == 0
        for: 30s
        labels: {severity: page}
        annotations: {summary: "No site of {{ $labels.feed }} is ready"}
      - alert: RtrsFault
        expr: rtrs_fault == 1
        for: 30s
        labels: {severity: page}
        annotations: {summary: "The store, schedule or clock of {{ $labels.instance }} has failed"}
      - alert: RtrsBatchStuck
        expr: rtrs_batch_busy_seconds > 10
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} is stuck in one batch"}
      - alert: RtrsSlowCommits
        expr: histogram_quantile(0.99, rate(rtrs_batch_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} commits slowly"}
      - alert: RtrsBacklog
        expr: rtrs_reports_waiting > 0.8 * rtrs_reports_waiting_limit
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "Reports reach {{ $labels.instance }} faster than it decides them"}
      - alert: RtrsReportsFailing
        expr: >-
          increase(rtrs_reports_total{outcome="failed"}[15m]) > 0 and on (instance) rtrs_active == 1
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} has answered reports with an internal error"}
      - alert: RtrsPendedAfterOpen
        expr: rtrs_reports_pended > 0 and rtrs_day_open == 1 and rtrs_active == 1
        for: 15m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} still has reports that were waiting for Open"}
      - alert: RtrsDiskFilling
        expr: rtrs_disk_free_bytes < 0.1 * rtrs_disk_size_bytes
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "Less than a tenth of the disk of {{ $labels.instance }} is free"}
      - alert: RtrsBackupOverdue
        expr: >-
          time() - max by (feed) (rtrs_last_backup_timestamp_seconds unless on (instance) rtrs_info{mode=~"relay|playback"}) > 26 * 3600
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: "No site of {{ $labels.feed }} has been backed up for a day"}
      - alert: RtrsDiskFull
        expr: rtrs_disk_free_bytes < 256 * 2^20
        labels: {severity: page}
        annotations: {summary: "The disk of {{ $labels.instance }} is all but full"}

  - name: rtrs-clients
    rules:
      - alert: RtrsReplyQueueFilling
        expr: >-
          rtrs_replies_waiting > on (instance) group_left () (rtrs_replies_waiting_limit / 2 and rtrs_active == 1)
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "The reply queue of {{ $labels.account }} is over half full"}
      - alert: RtrsRepliesUnread
        expr: rtrs_replies_unread_seconds > 300
        labels: {severity: ticket}
        annotations: {summary: "Nobody reads the reply queue of {{ $labels.account }}"}
      - alert: RtrsSubscriberBehind
        expr: rtrs_subscriber_lag_lines > 1000
        for: 2m
        labels: {severity: ticket}
        annotations: {summary: "The subscriber {{ $labels.user }} is not keeping up"}
      - alert: RtrsCannotAccept
        expr: increase(rtrs_refusals_total{reason="cannot_accept"}[5m]) > 0
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} is out of descriptors or memory"}
      - alert: RtrsRefusals
        expr: >-
          increase(rtrs_refusals_total{reason=~"address_not_allowed|client_certificate|failed_logins|login_failed|password_expired|tls"}[10m]) > 10
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} keeps refusing clients for {{ $labels.reason }}"}
      - alert: RtrsCertificateExpiring
        expr: rtrs_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: ticket}
        annotations: {summary: "The {{ $labels.certificate }} certificate of {{ $labels.instance }} has under 30 days left"}
      - alert: RtrsCertificateExpiringNow
        expr: rtrs_certificate_expiry_timestamp_seconds - time() < 3 * 86400
        labels: {severity: page}
        annotations: {summary: "The {{ $labels.certificate }} certificate of {{ $labels.instance }} has under 3 days left"}
      - alert: RtrsReloadRefused
        expr: rtrs_reload_failed == 1
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} refused its new certificates or settings"}
      - alert: RtrsPasswordExpiring
        expr: >-
          rtrs_password_expiry_timestamp_seconds - time() < 14 * 86400 and on (instance) rtrs_active == 1
        labels: {severity: ticket}
        annotations: {summary: "The password of {{ $labels.user }} has under 14 days left"}

  - name: rtrs-cluster
    rules:
      - alert: RtrsNoStandby
        expr: rtrs_cluster_standbys == 0 and rtrs_active == 1
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "No site could take over from {{ $labels.instance }}"}
      - alert: RtrsOutOfTouch
        expr: rtrs_cluster_in_touch == 0
        for: 1m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} is not following the journal"}
      - alert: RtrsStandbyBehind
        expr: rtrs_cluster_lag_records > 1000
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} is far behind the journal"}
      - alert: RtrsFlapping
        expr: changes(rtrs_active[30m]) > 4
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} keeps changing its role"}

  - name: rtrs-relay
    rules:
      - alert: RtrsRelayBehind
        expr: rtrs_relay_behind_seconds > 120
        labels: {severity: page}
        annotations: {summary: "The relay {{ $labels.instance }} is behind its upstream"}
      - alert: RtrsRelayHalted
        expr: rtrs_relay_halted == 1
        labels: {severity: page}
        annotations: {summary: "The relay {{ $labels.instance }} waits for an operator"}
      - alert: RtrsUpstreamIrregular
        expr: increase(rtrs_relay_irregularities_total{kind=~"file_differs|undecodable"}[1h]) > 0
        labels: {severity: ticket}
        annotations: {summary: "The upstream of {{ $labels.instance }} was irregular ({{ $labels.kind }})"}

  - name: rtrs-forward
    rules:
      - alert: RtrsForwardStuck
        expr: rtrs_forward_stuck == 1
        for: 30s
        labels: {severity: page}
        annotations: {summary: "The reports of {{ $labels.account }} are not leaving {{ $labels.instance }}"}
      - alert: RtrsForwardOverdue
        expr: rtrs_forward_overdue > 0
        for: 1m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} holds late reports of {{ $labels.account }}"}
      - alert: RtrsForwardDisconnected
        expr: rtrs_forward_connected == 0 or rtrs_forward_replies_unread == 1
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} lacks a link to upstream"}
      - alert: RtrsForwardUnanswered
        expr: rtrs_forward_unanswered_too_long > 0 and on (instance) rtrs_forward_through_broker == 1
        labels: {severity: page}
        annotations: {summary: "NSCC has not answered reports of {{ $labels.account }}"}
      - alert: RtrsForwardHeld
        expr: rtrs_forward_in_doubt + rtrs_forward_withheld > 0
        labels: {severity: page}
        annotations: {summary: "Reports of {{ $labels.account }} wait for a person"}
      - alert: RtrsForwardUnrouted
        expr: rtrs_forward_unrouted_replies > 0
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} has replies that fit no account"}

  - name: rtrs-bridge
    rules:
      - alert: RtrsBridgeDown
        expr: rtrs_bridge_connected == 0 and on (instance) rtrs_active == 1
        for: 1m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} is not connected to its broker"}

  - name: rtrs-mail
    rules:
      - alert: RtrsMailStuck
        expr: >-
          sum without (cause) (increase(rtrs_mail_failures_total[15m])) > 0
          and on (instance) rtrs_mail_waiting > 0 and on (instance) rtrs_active == 1
        for: 30m
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} keeps failing to send mail"}
      - alert: RtrsMailLost
        expr: increase(rtrs_mail_lost_total{reason=~"bounced|expired|outbox_full"}[1h]) > 0
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} gave up mail ({{ $labels.reason }})"}

  - name: rtrs-sync
    rules:
      - alert: RtrsSyncBehind
        expr: rtrs_feed_lag_messages > 1000 or rtrs_feed_lag_days > 0 or rtrs_feed_days_owed > 0
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: "The store of {{ $labels.instance }} lacks trades"}
      - alert: RtrsSyncStalled
        expr: sum without (state) (rtrs_feed_state{state=~"awaiting a replay file|filling a gap"}) == 1
        for: 5m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} stores nothing while it waits for missing trades"}
      - alert: RtrsSyncDisconnected
        expr: >-
          sum without (state) (rtrs_feed_state{state=~"connecting|disconnected"}) == 1
          or rtrs_feed_unreachable == 1
        for: 5m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} cannot reach its feed"}
      - alert: RtrsSyncStale
        expr: rtrs_feed_ready == 0 unless rtrs_feed_lag_seconds < 300
        for: 5m
        labels: {severity: page}
        annotations: {summary: "The store of {{ $labels.instance }} is out of date"}
      - alert: RtrsSyncDiverged
        expr: >-
          increase(rtrs_feed_divergences_total[1h]) > 0 or increase(rtrs_feed_days_corrected_total[1h]) > 0
        labels: {severity: ticket}
        annotations: {summary: "The source of {{ $labels.instance }} has changed trades that were stored"}
      - alert: RtrsPublishBehind
        expr: rtrs_publish_lag_seconds > 300
        labels: {severity: page}
        annotations: {summary: "What {{ $labels.instance }} publishes is out of date"}

  - name: rtrs-watch
    rules:
      - alert: RtrsWatchDeadline
        expr: rtrs_watch_deadline_seconds < 300
        for: 15s
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} has a trade that is due or late ({{ $labels.of }})"}
      - alert: RtrsWatchAside
        expr: rtrs_watch_rows_aside + rtrs_watch_files_aside > 0
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} has rows or files to be mended"}
      - alert: RtrsWatchNotReading
        expr: time() - rtrs_watch_scanned_timestamp_seconds > 60 or rtrs_watch_files_unreadable > 0
        for: 1m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} cannot read its exports"}
      - alert: RtrsWatchDisconnected
        expr: rtrs_watch_connected == 0
        for: 2m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} has no link"}
      - alert: RtrsWatchUnanswered
        expr: rtrs_watch_reports_unanswered + rtrs_watch_reports_in_doubt > 0
        labels: {severity: page}
        annotations: {summary: "{{ $labels.instance }} has reports with no answer"}
      - alert: RtrsWatchRefused
        expr: increase(rtrs_watch_outcomes_total{outcome=~"refused|unsatisfactory"}[10m]) > 0
        labels: {severity: page}
        annotations: {summary: "A report of {{ $labels.instance }} was {{ $labels.outcome }}"}
