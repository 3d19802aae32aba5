# promtool test rules alerts.test.yml
# In each test the instance `bad` must raise the alert, and `good` must not.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="rtrs-gateway", instance="bad"}', values: 0+0x30}
      - {series: 'up{job="rtrs-gateway", instance="good"}', values: 1+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsDown
        exp_alerts:
          - exp_labels: {severity: page, instance: bad, job: rtrs-gateway}
            exp_annotations: {summary: "bad cannot be scraped"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_ready{instance="bad", feed="bad"}', values: 0+0x30}
      - {series: 'rtrs_ready{instance="good", feed="good"}', values: 1+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsNoReadySite
        exp_alerts:
          - exp_labels: {severity: page, feed: bad}
            exp_annotations: {summary: "No site of bad is ready"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_fault{instance="bad"}', values: 1+0x30}
      - {series: 'rtrs_fault{instance="good"}', values: 0+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsFault
        exp_alerts:
          - exp_labels: {severity: page, instance: bad}
            exp_annotations: {summary: "The store, schedule or clock of bad has failed"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_batch_busy_seconds{instance="bad"}', values: 11+0x30}
      - {series: 'rtrs_batch_busy_seconds{instance="good"}', values: 0.04+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsBatchStuck
        exp_alerts:
          - exp_labels: {severity: page, instance: bad}
            exp_annotations: {summary: "bad is stuck in one batch"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_batch_seconds_bucket{le="0.5", instance="bad"}', values: 0+90x30}
      - {series: 'rtrs_batch_seconds_bucket{le="0.5", instance="good"}', values: 0+100x30}
      - {series: 'rtrs_batch_seconds_bucket{le="1", instance="bad"}', values: 0+100x30}
      - {series: 'rtrs_batch_seconds_bucket{le="1", instance="good"}', values: 0+100x30}
      - {series: 'rtrs_batch_seconds_bucket{le="+Inf", instance="bad"}', values: 0+100x30}
      - {series: 'rtrs_batch_seconds_bucket{le="+Inf", instance="good"}', values: 0+100x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsSlowCommits
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad}
            exp_annotations: {summary: "bad commits slowly"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_reports_waiting{instance="bad"}', values: 1900+0x30}
      - {series: 'rtrs_reports_waiting{instance="good"}', values: 500+0x30}
      - {series: 'rtrs_reports_waiting_limit{instance="bad"}', values: 2000+0x30}
      - {series: 'rtrs_reports_waiting_limit{instance="good"}', values: 2000+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsBacklog
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad}
            exp_annotations: {summary: "Reports reach bad faster than it decides them"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_reports_total{outcome="failed", instance="bad"}', values: 0+1x30}
      - {series: 'rtrs_reports_total{outcome="failed", instance="good"}', values: 3+0x30}
      - {series: 'rtrs_active{instance="bad"}', values: 1+0x30}
      - {series: 'rtrs_active{instance="good"}', values: 1+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsReportsFailing
        exp_alerts:
          - exp_labels: {severity: page, instance: bad, outcome: failed}
            exp_annotations: {summary: "bad has answered reports with an internal error"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_reports_pended{instance="bad"}', values: 4+0x30}
      - {series: 'rtrs_reports_pended{instance="good"}', values: 4+0x30}
      - {series: 'rtrs_day_open{instance="bad"}', values: 1+0x30}
      - {series: 'rtrs_day_open{instance="good"}', values: 0+0x30}
      - {series: 'rtrs_active{instance="bad"}', values: 1+0x30}
      - {series: 'rtrs_active{instance="good"}', values: 1+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsPendedAfterOpen
        exp_alerts:
          - exp_labels: {severity: page, instance: bad}
            exp_annotations: {summary: "bad still has reports that were waiting for Open"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_disk_free_bytes{instance="bad"}', values: 9000000000+0x30}
      - {series: 'rtrs_disk_free_bytes{instance="good"}', values: 11000000000+0x30}
      - {series: 'rtrs_disk_size_bytes{instance="bad"}', values: 100000000000+0x30}
      - {series: 'rtrs_disk_size_bytes{instance="good"}', values: 100000000000+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsDiskFilling
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad}
            exp_annotations: {summary: "Less than a tenth of the disk of bad is free"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_last_backup_timestamp_seconds{instance="bad", feed="bad"}', values: -100000+0x30}
      - {series: 'rtrs_last_backup_timestamp_seconds{instance="good", feed="good"}', values: -80000+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsBackupOverdue
        exp_alerts:
          - exp_labels: {severity: ticket, feed: bad}
            exp_annotations: {summary: "No site of bad has been backed up for a day"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_disk_free_bytes{instance="bad"}', values: 200000000+0x30}
      - {series: 'rtrs_disk_free_bytes{instance="good"}', values: 300000000+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsDiskFull
        exp_alerts:
          - exp_labels: {severity: page, instance: bad}
            exp_annotations: {summary: "The disk of bad is all but full"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_replies_waiting{account="1563", instance="bad"}', values: 600000+0x30}
      - {series: 'rtrs_replies_waiting{account="1563", instance="good"}', values: 400000+0x30}
      - {series: 'rtrs_replies_waiting_limit{instance="bad"}', values: 1000000+0x30}
      - {series: 'rtrs_replies_waiting_limit{instance="good"}', values: 1000000+0x30}
      - {series: 'rtrs_active{instance="bad"}', values: 1+0x30}
      - {series: 'rtrs_active{instance="good"}', values: 1+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsReplyQueueFilling
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad, account: "1563"}
            exp_annotations: {summary: "The reply queue of 1563 is over half full"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_replies_unread_seconds{account="1563", instance="bad"}', values: 0+60x30}
      - {series: 'rtrs_replies_unread_seconds{account="1563", instance="good"}', values: 2+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsRepliesUnread
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad, account: "1563"}
            exp_annotations: {summary: "Nobody reads the reply queue of 1563"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_subscriber_lag_lines{user="vendor", instance="bad"}', values: 1001+0x30}
      - {series: 'rtrs_subscriber_lag_lines{user="vendor", instance="good"}', values: 500+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsSubscriberBehind
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad, user: vendor}
            exp_annotations: {summary: "The subscriber vendor is not keeping up"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_refusals_total{reason="cannot_accept", instance="bad"}', values: 0+1x30}
      - {series: 'rtrs_refusals_total{reason="cannot_accept", instance="good"}', values: 2+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsCannotAccept
        exp_alerts:
          - exp_labels: {severity: page, instance: bad, reason: cannot_accept}
            exp_annotations: {summary: "bad is out of descriptors or memory"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_refusals_total{reason="login_failed", instance="bad"}', values: 0+2x30}
      - {series: 'rtrs_refusals_total{reason="login_failed", instance="good"}', values: 0+0.5x30}
      - {series: 'rtrs_refusals_total{reason="not_active", instance="bad"}', values: 0+9x30}
      - {series: 'rtrs_refusals_total{reason="not_active", instance="good"}', values: 0+9x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsRefusals
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad, reason: login_failed}
            exp_annotations: {summary: "bad keeps refusing clients for login_failed"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_certificate_expiry_timestamp_seconds{certificate="server", instance="bad"}', values: 2500000+0x30}
      - {series: 'rtrs_certificate_expiry_timestamp_seconds{certificate="server", instance="good"}', values: 2700000+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsCertificateExpiring
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad, certificate: server}
            exp_annotations: {summary: "The server certificate of bad has under 30 days left"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_certificate_expiry_timestamp_seconds{certificate="server", instance="bad"}', values: 250000+0x30}
      - {series: 'rtrs_certificate_expiry_timestamp_seconds{certificate="server", instance="good"}', values: 270000+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsCertificateExpiringNow
        exp_alerts:
          - exp_labels: {severity: page, instance: bad, certificate: server}
            exp_annotations: {summary: "The server certificate of bad has under 3 days left"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_reload_failed{instance="bad"}', values: 1+0x30}
      - {series: 'rtrs_reload_failed{instance="good"}', values: 0+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsReloadRefused
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad}
            exp_annotations: {summary: "bad refused its new certificates or settings"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_password_expiry_timestamp_seconds{user="vendor", instance="bad"}', values: 1200000+0x30}
      - {series: 'rtrs_password_expiry_timestamp_seconds{user="vendor", instance="good"}', values: 1300000+0x30}
      - {series: 'rtrs_active{instance="bad"}', values: 1+0x30}
      - {series: 'rtrs_active{instance="good"}', values: 1+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsPasswordExpiring
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad, user: vendor}
            exp_annotations: {summary: "The password of vendor has under 14 days left"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_cluster_standbys{instance="bad"}', values: 0+0x30}
      - {series: 'rtrs_cluster_standbys{instance="good"}', values: 0+0x30}
      - {series: 'rtrs_active{instance="bad"}', values: 1+0x30}
      - {series: 'rtrs_active{instance="good"}', values: 0+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsNoStandby
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad}
            exp_annotations: {summary: "No site could take over from bad"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_cluster_in_touch{instance="bad"}', values: 0+0x30}
      - {series: 'rtrs_cluster_in_touch{instance="good"}', values: 1+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsOutOfTouch
        exp_alerts:
          - exp_labels: {severity: page, instance: bad}
            exp_annotations: {summary: "bad is not following the journal"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_cluster_lag_records{instance="bad"}', values: 1001+0x30}
      - {series: 'rtrs_cluster_lag_records{instance="good"}', values: 20+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsStandbyBehind
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad}
            exp_annotations: {summary: "bad is far behind the journal"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_active{instance="bad"}', values: 0 1 0 1 0 1}
      - {series: 'rtrs_active{instance="good"}', values: 1 0 1 1 1 1}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsFlapping
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad}
            exp_annotations: {summary: "bad keeps changing its role"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_relay_behind_seconds{instance="bad"}', values: 121+0x30}
      - {series: 'rtrs_relay_behind_seconds{instance="good"}', values: 35+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsRelayBehind
        exp_alerts:
          - exp_labels: {severity: page, instance: bad}
            exp_annotations: {summary: "The relay bad is behind its upstream"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_relay_halted{instance="bad"}', values: 1+0x30}
      - {series: 'rtrs_relay_halted{instance="good"}', values: 0+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsRelayHalted
        exp_alerts:
          - exp_labels: {severity: page, instance: bad}
            exp_annotations: {summary: "The relay bad waits for an operator"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_relay_irregularities_total{kind="file_differs", instance="bad"}', values: 0+1x30}
      - {series: 'rtrs_relay_irregularities_total{kind="file_differs", instance="good"}', values: 1+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsUpstreamIrregular
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad, kind: file_differs}
            exp_annotations: {summary: "The upstream of bad was irregular (file_differs)"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_bridge_connected{instance="bad"}', values: 0+0x30}
      - {series: 'rtrs_bridge_connected{instance="good"}', values: 0+0x30}
      - {series: 'rtrs_active{instance="bad"}', values: 1+0x30}
      - {series: 'rtrs_active{instance="good"}', values: 0+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsBridgeDown
        exp_alerts:
          - exp_labels: {severity: page, instance: bad}
            exp_annotations: {summary: "bad is not connected to its broker"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_feed_lag_messages{instance="bad"}', values: 0+0x30}
      - {series: 'rtrs_feed_lag_messages{instance="good"}', values: 10+0x30}
      - {series: 'rtrs_feed_days_owed{instance="bad"}', values: 1+0x30}
      - {series: 'rtrs_feed_days_owed{instance="good"}', values: 0+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsSyncBehind
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad}
            exp_annotations: {summary: "The store of bad lacks trades"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_feed_state{state="disconnected", instance="bad"}', values: 1+0x30}
      - {series: 'rtrs_feed_state{state="disconnected", instance="good"}', values: 0+0x30}
      - {series: 'rtrs_feed_state{state="day closed", instance="bad"}', values: 0+0x30}
      - {series: 'rtrs_feed_state{state="day closed", instance="good"}', values: 1+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsSyncDisconnected
        exp_alerts:
          - exp_labels: {severity: page, instance: bad}
            exp_annotations: {summary: "bad cannot reach its feed"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_feed_state{state="day closed", instance="bad"}', values: 1+0x30}
      - {series: 'rtrs_feed_state{state="day closed", instance="good"}', values: 1+0x30}
      - {series: 'rtrs_feed_unreachable{instance="bad"}', values: 1+0x30}
      - {series: 'rtrs_feed_unreachable{instance="good"}', values: 0+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsSyncDisconnected
        exp_alerts:
          - exp_labels: {severity: page, instance: bad}
            exp_annotations: {summary: "bad cannot reach its feed"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_feed_state{state="filling a gap", instance="bad"}', values: 1+0x21 0+0x8}
      - {series: 'rtrs_feed_state{state="awaiting a replay file", instance="bad"}', values: 0+0x21 1+0x8}
      - {series: 'rtrs_feed_state{state="awaiting a replay file", instance="good"}', values: 0+0x22 1+0x7}
      - {series: 'rtrs_feed_lag_days{instance="bad"}', values: 1+0x30}
      - {series: 'rtrs_feed_lag_days{instance="good"}', values: 0+0x22 1+0x7}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsSyncStalled
        exp_alerts:
          - exp_labels: {severity: page, instance: bad}
            exp_annotations: {summary: "bad stores nothing while it waits for missing trades"}
      - eval_time: 25m
        alertname: RtrsSyncBehind
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad}
            exp_annotations: {summary: "The store of bad lacks trades"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_feed_ready{instance="bad"}', values: 0+0x30}
      - {series: 'rtrs_feed_ready{instance="new"}', values: 0+0x30}
      - {series: 'rtrs_feed_ready{instance="good"}', values: 0+0x30}
      - {series: 'rtrs_feed_lag_seconds{instance="bad"}', values: 0+60x30}
      - {series: 'rtrs_feed_lag_seconds{instance="good"}', values: 59+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsSyncStale
        exp_alerts:
          - exp_labels: {severity: page, instance: bad}
            exp_annotations: {summary: "The store of bad is out of date"}
          - exp_labels: {severity: page, instance: new}
            exp_annotations: {summary: "The store of new is out of date"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_feed_divergences_total{instance="bad"}', values: 0+0x30}
      - {series: 'rtrs_feed_divergences_total{instance="good"}', values: 0+0x30}
      - {series: 'rtrs_feed_days_corrected_total{instance="bad"}', values: 0+1x30}
      - {series: 'rtrs_feed_days_corrected_total{instance="good"}', values: 1+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: RtrsSyncDiverged
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad}
            exp_annotations: {summary: "The source of bad has changed trades that were stored"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_mail_failures_total{cause="server", instance="bad"}', values: 0+1x60}
      - {series: 'rtrs_mail_failures_total{cause="server", instance="good"}', values: 0 1+0x59}
      - {series: 'rtrs_mail_waiting{instance="bad"}', values: 5+0x60}
      - {series: 'rtrs_mail_waiting{instance="good"}', values: 5+0x60}
      - {series: 'rtrs_active{instance="bad"}', values: 1+0x60}
      - {series: 'rtrs_active{instance="good"}', values: 1+0x60}
      - {series: 'rtrs_mail_lost_total{reason="bounced", instance="bad"}', values: 0 1+0x59}
      - {series: 'rtrs_mail_lost_total{reason="no_address", instance="good"}', values: 0 1+0x59}
    alert_rule_test:
      - eval_time: 45m
        alertname: RtrsMailStuck
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad}
            exp_annotations: {summary: "bad keeps failing to send mail"}
      - eval_time: 45m
        alertname: RtrsMailLost
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad, reason: bounced}
            exp_annotations: {summary: "bad gave up mail (bounced)"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_watch_deadline_seconds{of="aside", instance="bad"}', values: 600-60x30}
      - {series: 'rtrs_watch_deadline_seconds{of="aside", instance="good"}', values: 900+0x30}
      - {series: 'rtrs_watch_rows_aside{instance="bad"}', values: 2+0x30}
      - {series: 'rtrs_watch_rows_aside{instance="good"}', values: 0+0x30}
      - {series: 'rtrs_watch_files_aside{instance="bad"}', values: 0+0x30}
      - {series: 'rtrs_watch_files_aside{instance="good"}', values: 0+0x30}
      - {series: 'rtrs_watch_scanned_timestamp_seconds{instance="bad"}', values: 0+0x30}
      - {series: 'rtrs_watch_scanned_timestamp_seconds{instance="good"}', values: 0+60x30}
      - {series: 'rtrs_watch_connected{instance="bad"}', values: 0+0x30}
      - {series: 'rtrs_watch_connected{instance="good"}', values: 1+0x30}
      - {series: 'rtrs_watch_reports_unanswered{instance="bad"}', values: 1+0x30}
      - {series: 'rtrs_watch_reports_unanswered{instance="good"}', values: 0+0x30}
      - {series: 'rtrs_watch_reports_in_doubt{instance="bad"}', values: 0+0x30}
      - {series: 'rtrs_watch_reports_in_doubt{instance="good"}', values: 0+0x30}
      - {series: 'rtrs_watch_outcomes_total{outcome="refused", instance="bad"}', values: 0+1x30}
      - {series: 'rtrs_watch_outcomes_total{outcome="refused", instance="good"}', values: 3+0x30}
    alert_rule_test:
      - eval_time: 8m
        alertname: RtrsWatchDeadline
        exp_alerts:
          - exp_labels: {severity: page, instance: bad, of: aside}
            exp_annotations: {summary: "bad has a trade that is due or late (aside)"}
      - eval_time: 8m
        alertname: RtrsWatchAside
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad}
            exp_annotations: {summary: "bad has rows or files to be mended"}
      - eval_time: 8m
        alertname: RtrsWatchNotReading
        exp_alerts:
          - exp_labels: {severity: page, instance: bad}
            exp_annotations: {summary: "bad cannot read its exports"}
      - eval_time: 8m
        alertname: RtrsWatchDisconnected
        exp_alerts:
          - exp_labels: {severity: page, instance: bad}
            exp_annotations: {summary: "bad has no link"}
      - eval_time: 8m
        alertname: RtrsWatchUnanswered
        exp_alerts:
          - exp_labels: {severity: page, instance: bad}
            exp_annotations: {summary: "bad has reports with no answer"}
      - eval_time: 8m
        alertname: RtrsWatchRefused
        exp_alerts:
          - exp_labels: {severity: page, instance: bad, outcome: refused}
            exp_annotations: {summary: "A report of bad was refused"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_forward_stuck{account="1563", instance="bad"}', values: 1+0x10}
      - {series: 'rtrs_forward_stuck{account="1563", instance="good"}', values: 0+0x10}
      - {series: 'rtrs_forward_overdue{account="1563", instance="bad"}', values: 1+0x10}
      - {series: 'rtrs_forward_overdue{account="1563", instance="good"}', values: 0+0x10}
      - {series: 'rtrs_forward_connected{account="1563", instance="bad"}', values: 0+0x10}
      - {series: 'rtrs_forward_connected{account="1563", instance="good"}', values: 1+0x10}
      - {series: 'rtrs_forward_unanswered_too_long{account="1563", instance="bad"}', values: 1+0x10}
      - {series: 'rtrs_forward_unanswered_too_long{account="1563", instance="good"}', values: 1+0x10}
      - {series: 'rtrs_forward_in_doubt{account="1563", instance="bad"}', values: 0+0x10}
      - {series: 'rtrs_forward_in_doubt{account="1563", instance="good"}', values: 0+0x10}
      - {series: 'rtrs_forward_withheld{account="1563", instance="bad"}', values: 1+0x10}
      - {series: 'rtrs_forward_withheld{account="1563", instance="good"}', values: 0+0x10}
      - {series: 'rtrs_forward_unrouted_replies{instance="bad"}', values: 1+0x10}
      - {series: 'rtrs_forward_unrouted_replies{instance="good"}', values: 0+0x10}
      - {series: 'rtrs_forward_through_broker{instance="bad"}', values: 1+0x10}
      - {series: 'rtrs_forward_through_broker{instance="good"}', values: 0+0x10}
    alert_rule_test:
      - eval_time: 8m
        alertname: RtrsForwardStuck
        exp_alerts:
          - exp_labels: {severity: page, instance: bad, account: "1563"}
            exp_annotations: {summary: "The reports of 1563 are not leaving bad"}
      - eval_time: 8m
        alertname: RtrsForwardOverdue
        exp_alerts:
          - exp_labels: {severity: page, instance: bad, account: "1563"}
            exp_annotations: {summary: "bad holds late reports of 1563"}
      - eval_time: 8m
        alertname: RtrsForwardDisconnected
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad, account: "1563"}
            exp_annotations: {summary: "bad lacks a link to upstream"}
      - eval_time: 8m
        alertname: RtrsForwardUnanswered
        exp_alerts:
          - exp_labels: {severity: page, instance: bad, account: "1563"}
            exp_annotations: {summary: "NSCC has not answered reports of 1563"}
      - eval_time: 8m
        alertname: RtrsForwardHeld
        exp_alerts:
          - exp_labels: {severity: page, instance: bad, account: "1563"}
            exp_annotations: {summary: "Reports of 1563 wait for a person"}
      - eval_time: 8m
        alertname: RtrsForwardUnrouted
        exp_alerts:
          - exp_labels: {severity: ticket, instance: bad}
            exp_annotations: {summary: "bad has replies that fit no account"}
  - interval: 1m
    input_series:
      - {series: 'rtrs_publish_lag_seconds{instance="bad"}', values: 0+60x30}
      - {series: 'rtrs_publish_lag_seconds{instance="good"}', values: 0+0x30}
    alert_rule_test:
      - eval_time: 8m
        alertname: RtrsPublishBehind
        exp_alerts:
          - exp_labels: {severity: page, instance: bad}
            exp_annotations: {summary: "What bad publishes is out of date"}
