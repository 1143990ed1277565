//! Zipkin has no resource, so exporters repeat its attributes on each span. These are the ones that Jaeger moves back.

const BY_NAMESPACE: [(&str, &str); 13] = [
    (
        "aws",
        "ecs.cluster.arn ecs.container.arn ecs.launchtype ecs.task.arn ecs.task.family ecs.task.revision \
             eks.cluster.arn log.group.arns log.group.names log.stream.arns log.stream.names",
    ),
    ("cloud", "account.id availability_zone platform provider region resource_id"),
    ("container", "id image.name image.tag name runtime"),
    ("deployment", "environment"),
    ("device", "id manufacturer model.identifier model.name"),
    ("faas", "id instance max_memory name version"),
    ("host", "arch id image.id image.name image.version name type"),
    (
        "k8s",
        "cluster.name container.name container.restart_count cronjob.name cronjob.uid daemonset.name \
             daemonset.uid deployment.name deployment.uid job.name job.uid namespace.name node.name node.uid \
             pod.name pod.uid replicaset.name replicaset.uid statefulset.name statefulset.uid",
    ),
    ("os", "description name type version"),
    (
        "process",
        "command command_args command_line executable.name executable.path owner pid \
                 runtime.description runtime.name runtime.version",
    ),
    ("service", "instance.id name namespace version"),
    ("telemetry", "auto.version sdk.language sdk.name sdk.version"),
    ("webengine", "description name version"),
];

pub fn contains(key: &str) -> bool {
    let Some((namespace, rest)) = key.split_once('.') else { return false };
    BY_NAMESPACE.iter().any(|(known, names)| *known == namespace && names.split(' ').any(|name| name == rest))
}
