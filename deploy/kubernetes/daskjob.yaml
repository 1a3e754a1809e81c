# Needs the Dask operator, the secret gridpp-certificates, and the ReadWriteMany claim gridpp-data with job.toml.
# See ../README.md.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: gridpp
spec:
  job:
    spec:
      # Bad input would fail again and again while the workers wait. To continue, delete the job and apply it again.
      restartPolicy: Never
      securityContext: &user
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
      volumes: &volumes
        - name: data
          persistentVolumeClaim:
            claimName: gridpp-data
        - name: certificates
          secret:
            secretName: gridpp-certificates
            defaultMode: 288 # 0440
      initContainers:
        # The operator starts this pod together with the scheduler's.
        - name: wait-for-scheduler
          image: &image xgridpp:0.1.0
          command: [timeout, "900", bash, -c, "until (: < /dev/tcp/gridpp-scheduler/8786) 2> /dev/null; do sleep 2; done"]
      containers:
        - name: job
          image: *image
          command: [/opt/gridpp/deploy/plain/run.sh, /data/job.toml]
          env:
            # Unless it is set here, the operator sets a tcp:// address.
            - &address
              name: DASK_SCHEDULER_ADDRESS
              value: tls://gridpp-scheduler:8786
          resources:
            requests: { cpu: "1", memory: 4Gi }
          volumeMounts: &mounts
            - { name: data, mountPath: /data }
            - { name: certificates, mountPath: /certificates, readOnly: true }
  cluster:
    spec:
      worker:
        replicas: 16
        spec:
          securityContext: *user
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              command: [/opt/gridpp/deploy/plain/worker.sh, $(DASK_SCHEDULER_ADDRESS), --name, $(DASK_WORKER_NAME)]
              env:
                - *address
              resources:
                requests: { cpu: "1", memory: 2500Mi }
                limits: { memory: 2500Mi }
              volumeMounts: *mounts
      scheduler:
        spec:
          securityContext: *user
          volumes: *volumes
          containers:
            - name: scheduler
              image: *image
              command: [/opt/gridpp/deploy/plain/scheduler.sh, 0.0.0.0]
              ports:
                - { name: tcp-comm, containerPort: 8786, protocol: TCP }
              readinessProbe:
                tcpSocket: { port: tcp-comm }
                periodSeconds: 10
              resources:
                requests: { cpu: "1", memory: 4Gi }
              volumeMounts: *mounts
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: gridpp
            dask.org/component: scheduler
          ports:
            - { name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP }
