# Needs Prometheus to scrape the coordinator's /metrics, and an adapter that serves `relux_queue_depth` as an external
# metric. Without them, leave this file out and use `kubectl scale`.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: relux-agent
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: relux-agent }
  minReplicas: 1
  maxReplicas: 50
  metrics:
    - type: External
      external:
        metric: { name: relux_queue_depth }
        target: { type: AverageValue, averageValue: "8" }
    # The highest wish counts, so this keeps the agents that are busy once the queue is empty.
    - type: External
      external:
        metric: { name: relux_slots_busy }
        target: { type: AverageValue, averageValue: "4" }
  behavior:
    scaleDown:
      stabilizationWindowSeconds: 600
