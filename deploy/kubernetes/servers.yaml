apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: larder
spec:
  serviceName: larder
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: larder }
  template:
    metadata:
      labels: { app: larder }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "8080" }
    spec:
      enableServiceLinks: false
      # A server needs this time to write the snapshot.
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 1000
        # Without this, every start changes the owner of every file on the volume.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: larder
          image: larder
          ports: [{ name: http, containerPort: 8080 }]
          env:
            - { name: LARDER_DATA_DIR, value: /data }
            - { name: LARDER_MAX_MEMORY, value: 512MiB }
            - { name: LARDER_SHUTDOWN_DELAY, value: 3s }
            - { name: LARDER_PEERS, value: "http://larder-0:8080,http://larder-1:8080,http://larder-2:8080" }
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 1Gi }
          # The port opens once the snapshot is loaded.
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts: [{ name: data, mountPath: /data }]
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 2Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: larder
spec:
  clusterIP: None
  selector: { app: larder }
  ports: [{ name: http, port: 8080 }]
---
# A Service for each pod gives it an address that outlives it. Its peers must reach it whether or not it is ready.
apiVersion: v1
kind: Service
metadata:
  name: larder-0
spec:
  selector: { statefulset.kubernetes.io/pod-name: larder-0 }
  publishNotReadyAddresses: true
  ports: [{ name: http, port: 8080 }]
---
apiVersion: v1
kind: Service
metadata:
  name: larder-1
spec:
  selector: { statefulset.kubernetes.io/pod-name: larder-1 }
  publishNotReadyAddresses: true
  ports: [{ name: http, port: 8080 }]
---
apiVersion: v1
kind: Service
metadata:
  name: larder-2
spec:
  selector: { statefulset.kubernetes.io/pod-name: larder-2 }
  publishNotReadyAddresses: true
  ports: [{ name: http, port: 8080 }]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: larder
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: larder }
