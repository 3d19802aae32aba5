# One load in four segments. deploy/README.md has the commands.
apiVersion: batch/v1
kind: Job
metadata:
  name: rtrs-load
spec:
  completionMode: Indexed
  # These two and SEGMENTS are one number: every segment must be running at the start.
  completions: 4
  parallelism: 4
  # A second try would be late. The other segments run on, and report.
  backoffLimitPerIndex: 0
  activeDeadlineSeconds: 3600
  template:
    metadata:
      labels:
        app.kubernetes.io/name: rtrs-load
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: rtrs-load
      containers:
        - name: load
          image: rtrs-gateway  # deploy/Dockerfile's, in your registry
          imagePullPolicy: IfNotPresent
          # The result goes to the log, as the line that begins with a brace.
          command:
            - sh
            - -c
            - |
              exec rtrs-gateway load --access "$ACCESS" --start-at "$START_AT" \
                --segment "$((JOB_COMPLETION_INDEX + 1))/$SEGMENTS" --json /dev/stdout $OPTIONS
          env:
            - name: SEGMENTS
              value: "4"
            - name: ACCESS
              value: /etc/rtrs-load/access.json
          envFrom:
            - configMapRef:  # START_AT and OPTIONS
                name: rtrs-load
          # No limit on CPU: throttling would be measured as latency.
          resources:
            requests:
              cpu: "2"
              memory: 1Gi
            limits:
              memory: 1Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: access
              mountPath: /etc/rtrs-load
              readOnly: true
            - name: tmp
              mountPath: /tmp
      volumes:
        - name: access
          secret:
            secretName: rtrs-load
            defaultMode: 0440
        - name: tmp
          emptyDir: {}
