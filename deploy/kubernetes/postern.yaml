# One gateway with the embedded journal, behind an ingress controller that ends TLS.
# It needs a Secret named postern with the variables that gateway.toml names.
# docs/deployment.md says what to change for several nodes on PostgreSQL.
apiVersion: v1
kind: ConfigMap
metadata:
  name: postern
data:
  gateway.toml: |
    [server]
    listen = "0.0.0.0:8080"
    public_url = "https://hooks.example.com"
    trusted_proxies = ["10.244.0.0/16"] # narrow this to the ingress controller's addresses
    watch = true                        # applies an edited ConfigMap without a restart

    [admin]
    listen = "0.0.0.0:8081" # probes come from outside the pod
    token = { env = "POSTERN_ADMIN_TOKEN" }
    tokens.prometheus = { token = { env = "POSTERN_METRICS_TOKEN" }, access = "metrics" }

    [journal]
    path = "/var/lib/postern/journal"
    max_size = "20GiB"

    [log]
    format = "json"

    [routes.stripe]
    provider = "stripe"
    secret = { env = "STRIPE_WEBHOOK_SECRET" }
    to = ["billing"]

    [upstreams.billing]
    url = "http://billing:3000/webhooks"
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: postern
spec:
  # The embedded journal belongs to one process. A second pod would have a journal of its own.
  replicas: 1
  serviceName: postern-admin
  selector:
    matchLabels: { app.kubernetes.io/name: postern }
  template:
    metadata:
      labels: { app.kubernetes.io/name: postern }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Draining takes up to 25 s, and closing the journal up to 4 s.
      terminationGracePeriodSeconds: 35
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: postern
          image: registry.example.com/postern:0.2.0 # your build of deploy/docker/Dockerfile
          envFrom:
            - secretRef: { name: postern }
          ports:
            - { name: hooks, containerPort: 8080 }
            - { name: admin, containerPort: 8081 }
          # The listeners open once the journal has, which takes longer after a crash.
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 2
            failureThreshold: 150
          # Not /readyz: a restart does not mend a full journal.
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: { cpu: 250m, memory: 512Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/postern, readOnly: true }
            - { name: journal, mountPath: /var/lib/postern }
      volumes:
        - name: config
          configMap: { name: postern }
  volumeClaimTemplates:
    - metadata:
        name: journal
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          # The log takes up to about twice journal.max_size, and its index some more.
          requests: { storage: 50Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: postern
spec:
  selector: { app.kubernetes.io/name: postern }
  ports:
    - { name: hooks, port: 80, targetPort: hooks }
---
apiVersion: v1
kind: Service
metadata:
  name: postern-admin
spec:
  clusterIP: None
  # Metrics and the dashboard matter most while the gateway is not ready.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: postern }
  ports:
    - { name: admin, port: 8081, targetPort: admin }
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: postern
spec:
  tls:
    - hosts: [hooks.example.com]
      secretName: postern-tls
  rules:
    - host: hooks.example.com
      http:
        paths:
          - path: /hooks
            pathType: Prefix
            backend:
              service: { name: postern, port: { name: hooks } }
