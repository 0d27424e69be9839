# SPDX-License-Identifier: GPL-2.0-only
# Adds a crate for each line of $ours: its name, folder, bindings, and the crates that it uses.
(.crates | map(select(.display_name == "kernel"))[0].cfg) as $cfg
| .crates |= map(.is_workspace_member = false)
| reduce ($ours | split("\n")[] | split(" ") | map(select(. != "")) | select(length > 0)) as $line (.;
	(.crates | map(.display_name)) as $names
	| .crates += [{
		display_name: $line[0],
		root_module: "\($root)/\($line[1])/lib.rs",
		edition: "2021",
		is_workspace_member: true,
		cfg: $cfg,
		env: {RUST_MODFILE: $line[0], PAGEWRIGHT_BINDINGS: $line[2]},
		source: {include_dirs: ["\($root)/\($line[1])", ($line[2] | select(. != "-") | sub("/[^/]*$"; ""))], exclude_dirs: []},
		deps: (["core", "kernel"] + $line[3:] | map(. as $name | {name: $name, crate: ($names | index($name))})),
	}])
