# One pod for each shard of a site. It has never run on a cluster. See docs/deploy.md.
#   kubectl create configmap harmd --from-file=site.toml
#   kubectl create secret generic harmd --from-env-file=secrets.env
#   kubectl apply -f deploy/kubernetes.yaml
apiVersion: v1
kind: Service
metadata:
  name: harmd
  labels: &labels
    app.kubernetes.io/name: harmd
spec:
  clusterIP: None  # each shard's page shows its own buses, so there is nothing to balance
  selector: *labels
  ports:
    - name: page
      port: 8430
      targetPort: page
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: harmd
  labels: &labels
    app.kubernetes.io/name: harmd
spec:
  replicas: 4  # and the same number in HARMD_SHARD, or some buses are read by nobody
  serviceName: harmd
  podManagementPolicy: Parallel
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # which would add variables named HARMD_...
      terminationGracePeriodSeconds: 120  # a stop saves every bus
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: harmd
          image: harmd:local  # built from deploy/Dockerfile; put your registry's name for it here
          args: [run, --config, /etc/harmd/site.toml]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: HARMD_SHARD
              value: $(POD_NAME)/4
            - name: HARMD_WEB__HOST
              value: 0.0.0.0
            - name: HARMD_WEB__PORT
              value: "8430"
            - name: HARMD_WEB__TOKEN
              valueFrom:
                secretKeyRef:
                  name: harmd
                  key: HARMD_WEB__TOKEN
            - name: HARMD_LOG__FORMAT
              value: json
          envFrom:
            - secretRef:
                name: harmd
          ports:
            - name: page
              containerPort: 8430
          # The probes ask only for an answer: a restart cures no silent meter or absent InfluxDB.
          startupProbe:  # a start after a crash works through each bus's journal first
            httpGet: &health
              path: /healthz
              port: page
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 120
          readinessProbe:
            httpGet: *health
            periodSeconds: 15
            timeoutSeconds: 10
          livenessProbe:
            httpGet: *health
            periodSeconds: 30
            timeoutSeconds: 15
            failureThreshold: 4
          resources:  # for 100 buses. Windows close in a burst, which a limit on the CPU would slow.
            requests:
              cpu: "1"
              memory: 1Gi
            limits:
              memory: 2Gi  # with room for the queues that fill while the store cannot be written
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: state
              mountPath: /var/lib/harmd
            - name: site
              mountPath: /etc/harmd
              readOnly: true
            - name: tmp
              mountPath: /tmp
      volumes:
        - name: site
          configMap:
            name: harmd
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:  # block storage: SQLite's write-ahead log does not work on a network file system
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 1Ti  # 100 buses at the default retention
