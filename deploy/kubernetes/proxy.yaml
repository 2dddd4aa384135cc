apiVersion: apps/v1
kind: Deployment
metadata:
  name: larder-proxy
spec:
  replicas: 2
  selector:
    matchLabels: { app: larder-proxy }
  template:
    metadata:
      labels: { app: larder-proxy }
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        # This is the image's own user, which it gives only by name.
        runAsUser: 99
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: haproxy
          image: haproxy:lts
          ports: [{ name: http, containerPort: 8080 }]
          resources:
            requests: { cpu: 500m, memory: 256Mi }
          readinessProbe:
            tcpSocket: { port: http }
          livenessProbe:
            tcpSocket: { port: http }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts: [{ name: config, mountPath: /usr/local/etc/haproxy }]
      volumes:
        - name: config
          configMap: { name: larder-proxy }
---
apiVersion: v1
kind: Service
metadata:
  name: larder-proxy
spec:
  selector: { app: larder-proxy }
  ports: [{ name: http, port: 8080 }]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: larder-proxy
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: larder-proxy }
