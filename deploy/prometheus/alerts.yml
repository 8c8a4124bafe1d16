groups:
  - name: polylin
    rules:
      - alert: PolyLinNoRedundancy
        # A plan that tolerates no straggler never had redundancy to lose.
        expr: polylin_system_redundancy == 0 and polylin_system_stragglers > 0
        # Long enough for a replaced worker to start and be sent its shard.
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "System {{ $labels.system }} cannot lose another worker."
          description: Add workers, or replan the system for those that are left.

      - alert: PolyLinCannotDecode
        expr: polylin_system_redundancy < 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "System {{ $labels.system }} has too few workers to finish a round."
          description: Its solves wait until they time out. Add workers, or replan the system.

      - alert: PolyLinFaultyWorker
        expr: polylin_workers_faulty > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} worker(s) sent wrong replies."
          description: "`polylin status` names them. Replace them, and check their machines."

      - alert: PolyLinSolvesFailing
        # Rejected and cancelled solves are the caller's doing, and overloaded ones are repeated.
        expr: |
          sum without (outcome) (rate(polylin_solves_total{outcome!~"converged|completed|rejected|cancelled|overloaded"}[10m]))
            / sum without (outcome) (rate(polylin_solves_total{outcome!~"rejected|cancelled|overloaded"}[10m]))
            > 0.1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of solves fail."
          description: The outcome label of polylin_solves_total tells how.

      - alert: PolyLinOverloaded
        expr: |
          sum without (outcome) (rate(polylin_solves_total{outcome="overloaded"}[10m]))
            / sum without (outcome) (rate(polylin_solves_total[10m]))
            > 0.1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of calls find the queue full."
          description: Clients retry, and so wait longer. Add workers, or raise --max-queue.

      - alert: PolyLinDamagedSystem
        expr: polylin_systems_damaged > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $value }} stored system(s) cannot be opened."
          description: "`polylin status` gives the cause. Restore, replace or drop them."

      - alert: PolyLinMasterDown
        # Most other rules read the leader's metrics, and are silent without them.
        expr: absent(polylin_master_leading == 1)
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: No master that answers scrapes is leading.
          description: No solve can run. Read the masters' logs.

      - alert: PolyLinNoStandby
        # Only where a master has stood by in the last week, since one master alone is no fault.
        # A few scrapes do not count, as a new pod may wait a moment for the old one to end.
        expr: |
          polylin_master_leading == 1
            unless on () polylin_master_leading == 0
            and on () count_over_time(polylin_master_leading[7d]) - sum_over_time(polylin_master_leading[7d]) > 6
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The master on {{ $labels.host }} leads, and no other stands by."
          description: If it fails, nothing is solved until it is back. Start the other master again.
