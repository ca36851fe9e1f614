// Package simulation tests whole networks on one thread, from a seed, so that
// a failure replays exactly. It has no code but its tests.
//
// Leases, auctions, rounds, the ledger and the stock plugins are the product's
// own. Around them stand models of packages scheduler, worker and diloco, with
// a network, clocks and disks that fail as the seed dictates.
//
//	go test ./host/internal/simulation                            a quick set of seeds
//	go test -tags soak ./host/internal/simulation                 1,000 seeds
//	go test ./host/internal/simulation -run AnyFaults -seed 7 -v  one, with its story
package simulation
