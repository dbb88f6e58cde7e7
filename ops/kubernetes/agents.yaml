apiVersion: apps/v1
kind: Deployment
metadata:
  name: relux-agent
spec:
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: relux
      app.kubernetes.io/component: agent
  template:
    metadata:
      labels: *labels
    spec:
      # SIGTERM drains an agent. This is the default limit on a test, and a little more.
      terminationGracePeriodSeconds: 360
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 7440
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: agent
          image: relux
          args: [agent]
          env:
            - { name: RELUX_COORDINATOR, value: "relux:7440" }
            - { name: RELUX_SLOTS, value: "4" }
            - { name: RELUX_MAX_CACHE, value: 8GiB }
            - name: RELUX_TOKEN
              valueFrom:
                secretKeyRef: { name: relux-agent, key: token }
          readinessProbe:
            exec: { command: [relux, health] }
            timeoutSeconds: 6
          # An agent that has lost its coordinator still has tests to finish, so that is no reason to restart it.
          livenessProbe:
            exec: { command: [relux, health, --live] }
            initialDelaySeconds: 30
            periodSeconds: 30
            timeoutSeconds: 6
          resources:
            requests: { cpu: "2", memory: 4Gi, ephemeral-storage: 20Gi }
            limits: { cpu: "4", memory: 4Gi, ephemeral-storage: 20Gi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: state, mountPath: /var/lib/relux }
      volumes:
        - { name: state, emptyDir: {} }
