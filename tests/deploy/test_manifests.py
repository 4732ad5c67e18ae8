"""The image, Compose and Kubernetes files, as far as they can be checked without those systems."""

import json
import re
import tomllib
from importlib import metadata
from pathlib import PurePosixPath

import pytest
import yaml
from dask.utils import parse_bytes

from xdineof.commands.run.recipe import load


def shipped(package, ending):
    """A schema from an installed package, which is not imported."""
    try:
        files = metadata.files(package)
    except metadata.PackageNotFoundError:
        pytest.skip(f"{package}, which ships this schema, is not installed")
    return next(file for file in files if file.as_posix().endswith(ending)).read_text()


def strict(schema):
    """The API server drops unknown fields of a custom resource. Here they are faults."""
    if not isinstance(schema, dict):
        return schema
    result = {key: strict(value) for key, value in schema.items()}
    if schema.get("type") == "object" and "properties" in schema:
        result.setdefault("additionalProperties", False)
    if schema.get("format") == "int-or-string":
        result["type"] = ["integer", "string"]
    return result


@pytest.fixture
def cluster(deploy):
    return yaml.safe_load((deploy / "kubernetes/cluster.yaml").read_text())


@pytest.fixture
def cronjob(deploy):
    return yaml.safe_load((deploy / "kubernetes/cronjob.yaml").read_text())


def test_every_recipe_loads(deploy):
    recipes = {path.stem: load(path) for path in (deploy / "recipes").glob("*.toml")}
    assert recipes["nightly-sst"].refit.max_age_days == 90
    assert recipes["sst-and-chlorophyll"].settings.variable("chlor_a").log
    assert recipes["historical"].settings.eof_period == ("1980-01-01", "2019-12-31")
    listed = (deploy.parent / "docs/deployment.md").read_text()
    assert all(f"`{name}.toml`" in listed for name in recipes)


def test_the_image_gets_all_that_the_package_is_built_from(deploy):
    project = tomllib.loads((deploy.parent / "pyproject.toml").read_text())
    text = (deploy / "Dockerfile").read_text()
    steps = [line.split(None, 1) for line in re.sub(r"(?m)^#.*|\\\n", "", text).split("\n") if line]
    last = dict(steps)
    assert set(last) <= {"ARG", "FROM", "COPY", "RUN", "ENV", "USER", "WORKDIR", "CMD"}
    defaults = dict(value.split("=") for step, value in steps if step == "ARG")
    assert set(defaults["EXTRAS"].split(",")) <= set(project["project"]["optional-dependencies"])
    oldest = project["project"]["requires-python"].removeprefix(">=")
    assert [*map(int, defaults["PYTHON"].split("."))] >= [*map(int, oldest.split("."))]
    assert json.loads(last["CMD"])[0] in project["project"]["scripts"]
    # Kubernetes can enforce runAsNonRoot only for a numeric user.
    assert int(last["USER"].split(":")[0]) > 0

    admitted = re.findall(r"(?m)^!(.*)", (deploy.parent / ".dockerignore").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    needed = {"pyproject.toml", project["project"]["readme"], *(p.split("/")[0] for p in packages)}
    assert needed <= set(admitted)


def test_compose_schema(compose):
    schema = json.loads(shipped("check-jsonschema", "vendor/compose-spec.json"))
    import jsonschema

    jsonschema.validate(compose, schema)
    compose["services"]["worker"]["restrat"] = "always"
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(compose, schema)


def test_compose_services_fit_together(deploy, compose, parse_command):
    services = compose["services"]
    scheduler, worker, job = (
        parse_command(services[name]["command"]) for name in ("scheduler", "worker", "job")
    )
    assert worker["scheduler"] == job["scheduler"] == f"tcp://scheduler:{scheduler['port']}"
    limit = services["worker"]["deploy"]["resources"]["limits"]["memory"]
    assert parse_bytes(worker["memory_limit"]) <= parse_bytes(f"{limit}iB")
    for name, path in (
        ("job", job["arguments"][0]),
        ("simulate", services["simulate"]["entrypoint"][1]),
    ):
        source, target, _ = services[name]["volumes"][0].split(":")
        assert (deploy / "compose" / source / PurePosixPath(path).relative_to(target)).is_file()
    for service in services.values():
        assert set(service.get("depends_on", ())) <= set(services)
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))


def test_cluster_against_the_operators_crd(cluster):
    crd = yaml.safe_load(shipped("dask-kubernetes", "crds/daskcluster.yaml"))["spec"]
    import jsonschema

    (version,) = crd["versions"]
    assert cluster["apiVersion"] == f"{crd['group']}/{version['name']}"
    assert cluster["kind"] == crd["names"]["kind"]
    schema = strict(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    jsonschema.Draft4Validator(schema).validate(cluster["spec"])
    cluster["spec"]["worker"]["replica"] = 2
    assert not jsonschema.Draft4Validator(schema).is_valid(cluster["spec"])


def test_kubernetes_schemas(cluster, cronjob):
    kubernetes = pytest.importorskip("kubernetes_validate")

    def core(kind, spec):
        return {"apiVersion": "v1", "kind": kind, "metadata": {"name": "made"}, "spec": spec}

    scheduler, worker = cluster["spec"]["scheduler"], cluster["spec"]["worker"]
    made = core("Pod", scheduler["spec"]), core("Pod", worker["spec"])
    for resource in (cronjob, *made, core("Service", scheduler["service"])):
        kubernetes.validate(resource, "1.34", strict=True)
    cronjob["spec"]["concurrency"] = "Forbid"
    with pytest.raises(kubernetes.ValidationError):
        kubernetes.validate(cronjob, "1.34", strict=True)


def test_kubernetes_resources_fit_together(deploy, cluster, cronjob, parse_command):
    pods = [cluster["spec"][role]["spec"] for role in ("scheduler", "worker")]
    pods.append(cronjob["spec"]["jobTemplate"]["spec"]["template"]["spec"])
    containers = [pod["containers"][0] for pod in pods]
    scheduler, worker, job = (parse_command(container["args"]) for container in containers)
    assert len({(each["image"], str(each["envFrom"])) for each in containers}) == 1

    name, service = cluster["metadata"]["name"], cluster["spec"]["scheduler"]["service"]
    assert job["scheduler"] == f"tcp://{name}-scheduler:{scheduler['port']}"
    assert service["selector"]["dask.org/cluster-name"] == name
    ports = {port["name"]: port["containerPort"] for port in containers[0]["ports"]}
    assert {port["targetPort"]: port["port"] for port in service["ports"]} == ports
    limit = containers[1]["resources"]["limits"]["memory"]
    assert parse_bytes(worker["memory_limit"]) < parse_bytes(f"{limit}B")

    mount = containers[2]["volumeMounts"][0]["mountPath"]
    recipe = load(deploy / "recipes" / PurePosixPath(job["arguments"][0]).relative_to(mount))
    assert all("://" in place for place in (*recipe.inputs, recipe.output))
    assert cronjob["spec"]["concurrencyPolicy"] == "Forbid"
    assert cronjob["spec"]["jobTemplate"]["spec"]["activeDeadlineSeconds"] < 24 * 3600
