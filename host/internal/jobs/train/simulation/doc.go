// Package simulation tests whole networks on one thread, from a seed, so that
// a failure replays exactly. It has no code but its tests.
//
// Leases, auctions, the crew, the course, rounds, the ledger and the stock
// plugins are the product's own. Around them stand models of packages worker and
// diloco, with a network, clocks and disks that fail as the seed dictates. The
// scenarios in testdata tell the main cases as text. In this folder:
//
//	go test                            a quick set of seeds, and the scenarios
//	go test -tags soak                 1,000 seeds, and that each check can fail
//	go test -run AnyFaults -seed 7 -v  one seed, with its story
package simulation
