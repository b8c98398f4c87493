# A cumulative patch for simulated nodes, which load its `objects`. A real node needs a real module.
name: example-2024.02
description: An example for simulated nodes. It holds no code, and fixes nothing.
cves: [CVE-2022-0847, CVE-2024-1086]
replace: true
objects:
  - name: vmlinux
    funcs: [{ name: copy_page_to_iter_pipe }]
  - name: nf_tables
    funcs: [{ name: nft_verdict_init }, { name: nf_tables_newrule }]
