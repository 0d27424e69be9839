// SPDX-License-Identifier: GPL-2.0-only
//! Containers: runc with placement in its `unified` resources, and podman with pagectl's hook.
// boot: --memory 512M

use std::fs;

use anyhow::{ensure, Result};
use guest_tests::*;
use serde_json::{json, Value};
use witness::*;

const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
const GROUP: &str = "/sys/fs/cgroup/fleet/box";
/// Whom the container's root is outside.
const OWNER: u32 = 100_000;

/// A running container of busybox, in a user namespace, whose shell waits for lines from a pipe.
struct Container;

impl Container {
    fn start(unified: Value) -> Result<Container> {
        machine().set("bank_map", &Map::PAPER.text())?;
        sh(&format!(
            "rm -rf /tmp/box; mkdir -p /tmp/box/rootfs/bin; cd /tmp/box; runc spec
            cp $(command -v busybox) rootfs/bin; ln -s busybox rootfs/bin/sh; mkfifo rootfs/in rootfs/out
            chown -hR {OWNER}:{OWNER} rootfs"
        ))?;
        let mut spec: Value = serde_json::from_slice(&fs::read("/tmp/box/config.json")?)?;
        let serve = "while :; do eval \"$(cat /in)\" >/answer 2>&1; cat /answer >/out; done";
        spec["process"]["args"] = json!(["sh", "-c", serve]);
        spec["process"]["terminal"] = json!(false);
        spec["root"]["readonly"] = json!(false);
        for mount in spec["mounts"].as_array_mut().unwrap() {
            if mount["type"] == "cgroup" {
                mount["options"] = json!(["nosuid", "noexec", "nodev", "rw"]);
            }
        }
        let (linux, ids) =
            (&mut spec["linux"], json!([{"containerID": 0, "hostID": OWNER, "size": 65536}]));
        linux["namespaces"].as_array_mut().unwrap().push(json!({"type": "user"}));
        (linux["uidMappings"], linux["gidMappings"]) = (ids.clone(), ids);
        linux["cgroupsPath"] = json!("/fleet/box");
        linux["resources"]["unified"] = unified;
        fs::write("/tmp/box/config.json", spec.to_string())?;
        let container = Container;
        sh("cd /tmp/box; runc run --detach box </dev/null >log 2>&1 || { cat log; false; }")?;
        Ok(container)
    }

    /// What a script prints in the container's first process.
    fn run(&self, script: &str) -> Result<String> {
        fs::write("/tmp/box/rootfs/in", script)?;
        Ok(fs::read_to_string("/tmp/box/rootfs/out")?)
    }

    /// The bins of 2 MiB that the first process allocates now, by pagemap.
    fn bins_of_new_memory(&self) -> Result<Vec<usize>> {
        self.run("unset held; held=$(head -c 2097152 /dev/zero | tr '\\0' x)")?;
        let state: Value = serde_json::from_str(&sh("runc state box")?)?;
        let pid = state["pid"].as_u64().unwrap() as u32;
        let frames =
            frames_in_mappings(pid, |line, size| line.contains(" rw-p ") && size >= 2 * MIB)?;
        ensure!(frames.len() >= 2 * MIB / PAGE, "only {} pages were found", frames.len());
        Ok((0..16).filter(|&bin| Map::PAPER.histogram(&frames)[bin] > 0).collect())
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        sh("runc delete --force box; rmdir /sys/fs/cgroup/fleet").unwrap();
    }
}

#[test]
fn unified_resources_place_a_container() -> Result<()> {
    let container = Container::start(json!({"palloc.exclusive": "1", "palloc.bins": "4-7"}))?;
    assert_eq!(container.bins_of_new_memory()?, [4, 5, 6, 7]);
    assert_eq!(pagectl_json("verify /fleet/box")?["misplaced_pages"], 0);
    assert_eq!(Group::root().get("palloc.bins.effective")?, "0-3,8-15");
    drop(container);
    assert_eq!(Group::root().get("palloc.bins.effective")?, "0-15");
    Ok(())
}

#[test]
fn a_delegated_container_can_narrow_its_bins_but_not_widen_or_claim_them() -> Result<()> {
    let container = Container::start(json!({"palloc.bins": "4-7"}))?;
    sh(&format!("cd {GROUP}; chown {OWNER} . $(cat /sys/kernel/cgroup/delegate | grep ^cgroup)"))?;
    let refused = container.run("cd /sys/fs/cgroup; echo 0-15 >palloc.bins")?;
    assert!(refused.contains("Permission denied"), "{refused}");
    assert_eq!(container.run("mkdir in; echo 1 >in/cgroup.procs")?, "");
    assert_eq!(
        container.run("echo +palloc >cgroup.subtree_control; echo 6-15 >in/palloc.bins")?,
        ""
    );
    assert_eq!(container.bins_of_new_memory()?, [6, 7]);
    let refused = container.run("echo 1 >in/palloc.exclusive")?;
    assert!(refused.contains("not permitted"), "{refused}");
    assert_eq!(Group::root().get("palloc.bins.effective")?, "0-15");
    Ok(())
}

const CLASSES: &str =
    "version = 1\nbank_map = 'xeon-w3530'\n[classes.camera]\nbins = '4-7'\nexclusive = true\n";
const PODMAN: &str = "podman --root /tmp/podman --storage-driver vfs --cgroup-manager cgroupfs --events-backend none \
                      --runtime runc --hooks-dir /tmp/hooks";

/// Installs the hook and the classes, and puts busybox into `/tmp/image`.
fn install_hook() -> Result<()> {
    machine().set("bank_map", "")?;
    fs::write("/etc/pagewright.toml", CLASSES)?;
    sh(&format!(
        "mkdir -p /tmp/hooks /tmp/image; cp $(command -v busybox) /tmp/image; ln -sf $(command -v pagectl) /usr/bin
        cp {CHECKOUT}/tools/pagectl/oci/pagewright.json /tmp/hooks"
    ))
    .map(drop)
}

/// Makes an OCI image of `/tmp/image` in `/tmp/oci`, whose manifest has these further members.
fn make_image(members: &str) -> Result<()> {
    let blob = |kind: &str| -> Result<Value> {
        let size = fs::metadata("/tmp/blob")?.len();
        let sum = sh("sum=$(sha256sum </tmp/blob | cut -c-64); mv /tmp/blob /tmp/oci/blobs/sha256/$sum; echo $sum")?;
        let kind = format!("application/vnd.oci.image.{kind}");
        Ok(json!({"mediaType": kind, "digest": format!("sha256:{sum}"), "size": size}))
    };
    sh(r#"mkdir -p /tmp/oci/blobs/sha256 /etc/containers; tar -C /tmp/image -cf /tmp/blob .
        echo '{"default": [{"type": "insecureAcceptAnything"}]}' >/etc/containers/policy.json
        echo '{"imageLayoutVersion": "1.0.0"}' >/tmp/oci/oci-layout"#)?;
    let layer = blob("layer.v1.tar")?;
    let layers = json!({"type": "layers", "diff_ids": [layer["digest"]]});
    let config = json!({"architecture": "amd64", "os": "linux", "config": {}, "rootfs": layers});
    fs::write("/tmp/blob", config.to_string())?;
    let config = blob("config.v1+json")?;
    let manifest = format!(r#""schemaVersion": 2, "config": {config}, "layers": [{layer}]"#);
    fs::write("/tmp/blob", format!("{{{manifest}, {members}}}"))?;
    let index = json!({"schemaVersion": 2, "manifests": [blob("manifest.v1+json")?]});
    Ok(fs::write("/tmp/oci/index.json", index.to_string())?)
}

#[test]
fn an_image_can_neither_choose_a_class_nor_slip_out_of_one() -> Result<()> {
    install_hook()?;
    // podman takes a key in any case.
    make_image(
        r#""Annotations": {"pagewright\/class": "camera", "io.kubernetes.cri.container-type": "sandbox"}"#,
    )?;
    let roots_bins_with = |options: &str| {
        sh(&format!(
            "{PODMAN} run --rm --network none --security-opt seccomp=unconfined --ulimit host \
             --volume /sys/fs/cgroup:/host {options} oci:/tmp/oci /busybox cat /host/palloc.bins.effective"
        ))
    };
    let refusal = roots_bins_with("").expect_err("the image has chosen").to_string();
    assert!(refusal.contains("the image itself names the class"), "{refusal}");
    assert_eq!(roots_bins_with("--annotation pagewright/class=")?, "0");
    assert_eq!(roots_bins_with("--annotation pagewright/class=classes.camera")?, "0-3,8-15");
    eventually("the claim has gone", || Ok(Group::root().get("palloc.bins.effective")? == "0-15"))
}

/// `runc spec` has the same limit of 1,024 descriptors as `ctr oci spec`.
#[test]
fn the_manuals_base_specification_adds_the_hook_and_no_limit() -> Result<()> {
    install_hook()?;
    let manual = fs::read_to_string(format!("{CHECKOUT}/docs/containers.md"))?;
    let filter = manual.split("ctr oci spec | jq '").nth(1).and_then(|it| it.split('\'').next());
    fs::write("/tmp/filter", filter.expect("the manual has the recipe"))?;
    let seen = sh(r#"mkdir /tmp/base; cd /tmp/base; runc spec; cp -r /tmp/image rootfs
        jq -f /tmp/filter config.json | jq '.process.terminal = false | .linux.cgroupsPath = "/base"
            | .annotations["pagewright/class"] = "camera"
            | .process.args = ["/busybox", "sh", "-c", "ulimit -Hn; /busybox cat /sys/fs/cgroup/palloc.bins"]' >new
        mv new config.json; ulimit -n 4000; runc run base </dev/null"#)?;
    assert_eq!(seen, "4000\n4-7");
    eventually("the claim has gone", || Ok(Group::root().get("palloc.bins.effective")? == "0-15"))
}

#[test]
fn podman_gives_a_container_the_class_that_it_names_from_its_first_page() -> Result<()> {
    install_hook()?;
    let start = |class: &str| {
        sh(&format!(
            "{PODMAN} run --detach --name {class} --network none --security-opt seccomp=unconfined --pidfile /tmp/pid \
             --ulimit host --annotation pagewright/class={class} --rootfs /tmp/image /busybox sleep 999"
        ))
    };
    let refusal = start("greedy").unwrap_err().to_string();
    assert!(refusal.contains("there is no such class"), "{refusal}");
    assert_eq!(machine().get("nr_bins")?, "1");

    start("camera")?;
    let pid: u32 = fs::read_to_string("/tmp/pid")?.parse()?;
    eventually("it sleeps", || {
        Ok(fs::read_to_string(format!("/proc/{pid}/stat"))?.contains("(busybox) S"))
    })?;
    let frames = stack_and_heap(pid)?;
    assert_eq!(Map::PAPER.outside(&frames, &[4, 5, 6, 7]), 0);
    assert_eq!(Group::root().get("palloc.bins.effective")?, "0-3,8-15");
    sh(&format!("{PODMAN} rm --force --time 0 camera"))?;
    eventually("the claim has gone", || Ok(Group::root().get("palloc.bins.effective")? == "0-15"))
}

#[test]
fn the_hook_touches_only_a_new_containers_own_group() -> Result<()> {
    fs::write("/etc/pagewright.toml", CLASSES)?;
    let group = Group::root().child("pod", &[])?;
    let process = Parked::new(&group, || Ok(()))?;
    let hook = |pid: u32, status: &str, annotations: Value| {
        let state = json!({"ociVersion": "1.0.2", "pid": pid, "status": status, "annotations": annotations});
        fs::write("/tmp/state", state.to_string())?;
        pagectl("oci-hook </tmp/state")
    };
    let (pid, camera) = (process.0.pid(), json!({"pagewright/class": "camera"}));
    hook(pid, "creating", Value::Null)?.is(0, &[]);
    hook(
        pid,
        "creating",
        json!({"pagewright/class": "camera", "io.kubernetes.cri.container-type": "sandbox"}),
    )?
    .is(0, &[]);
    hook(pid, "creating", json!({"pagewright/class": "0-15"}))?.is(2, &["no such class", "camera"]);
    hook(pid, "running", camera.clone())?.is(2, &["createRuntime"]);
    hook(std::process::id(), "creating", camera.clone())?.is(2, &["no cgroup of its own"]);
    assert_eq!(group.get("palloc.bins")?, "");
    hook(pid, "creating", camera)?.is(0, &[]);
    assert_eq!(group.get("palloc.bins")?, "4-7");
    Ok(())
}
