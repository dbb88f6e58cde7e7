apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: relux-coordinator
spec:
  # One coordinator serves a fleet. Runs survive its restart.
  replicas: 1
  serviceName: relux
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: relux
      app.kubernetes.io/component: coordinator
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 7440
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: coordinator
          image: relux
          args: [coordinator]
          env:
            - { name: RELUX_HTTP, value: "0.0.0.0:7441" }
            - { name: RELUX_MAX_STORE, value: 40GiB }
          ports:
            - { name: quic, containerPort: 7440, protocol: UDP }
            - { name: tunnel, containerPort: 7440, protocol: TCP }
            - { name: http, containerPort: 7441, protocol: TCP }
          readinessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 5
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            initialDelaySeconds: 30
            timeoutSeconds: 10
            failureThreshold: 6
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: state, mountPath: /var/lib/relux }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: tmp, emptyDir: {} }
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 50Gi }
---
# For clients outside the cluster, make this a LoadBalancer and leave out the port `http`.
apiVersion: v1
kind: Service
metadata:
  name: relux
spec:
  selector:
    app.kubernetes.io/name: relux
    app.kubernetes.io/component: coordinator
  ports:
    - { name: quic, port: 7440, targetPort: quic, protocol: UDP }
    - { name: tunnel, port: 7440, targetPort: tunnel, protocol: TCP }
    - { name: http, port: 7441, targetPort: http, protocol: TCP }
