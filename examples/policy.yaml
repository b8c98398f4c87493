# Quick enough to watch. On real machines, soak for minutes or hours.
waves: [1, 5%, 25%, 100%]
maxInFlight: 80
soak: 1s
transitionTimeout: 5s
onStall: wait
maxFailures: 0
onFailure: pause
unrelatedPatches: keep # skip a node on which the patch would reopen a CVE
