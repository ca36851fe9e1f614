package dht

import (
	"cmp"
	"context"
	"crypto/rsa"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	corerouting "github.com/libp2p/go-libp2p/core/routing"

	"github.com/hypha-host/hypha/host/dht/internal/routing"
)

// Option configures a node.
type Option func(*config)

type config struct {
	log   *slog.Logger
	clock func() time.Time
	id    ID

	client, hivemind, requireNames, strict bool

	bucketSize, depthModulo, replicas, storeBeam  int
	beamSize, workers, keysPerCall, parallelCalls int
	timeout, bootstrapWait, refresh, banTime      time.Duration
	banBackoff                                    float64

	caching Caching
	limits  Limits

	validators []Validator // highest priority first
	check      func(context.Context, []Record) []error
	authorizer Authorizer
	rsaKey     *rsa.PrivateKey

	rendezvous corerouting.ContentRouting
	network    string
}

func defaults(h host.Host) config {
	return config{
		log: slog.New(slog.DiscardHandler), clock: time.Now, id: routing.Hash([]byte(h.ID())),
		bucketSize: 20, depthModulo: 5, replicas: 5, parallelCalls: 256,
		timeout: 3 * time.Second, bootstrapWait: time.Second, refresh: 10 * time.Minute,
		banTime: 5 * time.Second, banBackoff: 2,
		caching: DefaultCaching(), limits: Limits{}.withDefaults(),
	}
}

// complete fills in the defaults that depend on other settings, or that an
// option may have left at zero.
func (c *config) complete() {
	// A store only has to locate its replicas. A get must also reach those
	// that newer nodes have since pushed down the ranking.
	if c.storeBeam = c.beamSize; c.beamSize == 0 {
		c.beamSize, c.storeBeam = c.bucketSize, min(c.bucketSize, 2*c.replicas)
	}
	c.workers = cmp.Or(c.workers, 4)
	c.keysPerCall = min(cmp.Or(c.keysPerCall, 64), c.limits.KeysPerCall)
}

func (c *config) validate() error {
	var errs []error
	need := func(ok bool, rule string) {
		if !ok {
			errs = append(errs, fmt.Errorf("dht: %s", rule))
		}
	}
	need(c.log != nil && c.clock != nil, "the logger and the clock must not be nil")
	need(!slices.Contains(c.validators, nil), "a validator must not be nil")
	need(c.bucketSize > 0 && c.depthModulo > 0, "WithBuckets takes a size and a depth modulo of at least 1")
	need(c.replicas > 0, "WithReplicas takes at least 1")
	need(c.beamSize > 0 && c.workers > 0 && c.keysPerCall > 0, "the fields of Search must not be negative")
	need(c.parallelCalls > 0, "WithParallelCalls takes at least 1")
	need(c.timeout > 0, "WithTimeout takes a positive duration")
	need(c.banTime >= 0 && c.banBackoff >= 1, "WithBlacklist takes a time of at least 0 and a backoff of at least 1")
	need(c.caching.Bytes >= 0 && c.caching.Nearest >= 0, "the fields of Caching must not be negative")
	need(c.rendezvous == nil || c.network != "", "WithRendezvous needs the network's name")
	return errors.Join(append(errs, c.limits.validate())...)
}

// WithLogger sets where the node logs. By default it does not.
func WithLogger(log *slog.Logger) Option { return func(c *config) { c.log = log } }

// WithClock sets the wall clock against which records expire.
func WithClock(now func() time.Time) Option { return func(c *config) { c.clock = now } }

// WithID sets the node's id, and so which keys it holds. The default is the
// hash of the host's peer id.
func WithID(id ID) Option { return func(c *config) { c.id = id } }

// ClientMode makes a node that stores and gets, but serves nothing and stays
// out of routing tables. A host that others could reach only through a relay
// holds no records even without it.
func ClientMode() Option { return func(c *config) { c.client = true } }

// WithHivemind serves and speaks hivemind's carrier beside our own.
//
// hivemind finds addresses through libp2p's Kademlia. So that its peers can
// meet each other, and we them, give the host a Kademlia server with
// libp2p.Routing, as the example does.
func WithHivemind() Option { return func(c *config) { c.hivemind = true } }

// RequireNames refuses records that come with only the hash of their key, as
// hivemind's do. Without it, a writer can slip past a validator that matches on
// [Record.Name].
func RequireNames() Option { return func(c *config) { c.requireNames = true } }

// StrictBootstrap makes [DHT.Bootstrap] fail, rather than warn, if a peer
// cannot call back or its clock differs by more than 3 s.
func StrictBootstrap() Option { return func(c *config) { c.strict = true } }

// WithBootstrapWait sets how long [DHT.Bootstrap] waits for the other peers
// once one has answered. The default is 1 s.
func WithBootstrapWait(wait time.Duration) Option { return func(c *config) { c.bootstrapWait = wait } }

// WithBuckets sets the size of a k-bucket (default 20). A full bucket splits if
// it covers the node's own id, or until its depth is a multiple of depthModulo
// (default 5).
func WithBuckets(size, depthModulo int) Option {
	return func(c *config) { c.bucketSize, c.depthModulo = size, depthModulo }
}

// WithReplicas sets how many nodes hold each record. The default is 5.
func WithReplicas(n int) Option { return func(c *config) { c.replicas = n } }

// Search tunes how a node looks for the nodes nearest to a key.
type Search struct {
	// Beam is how many of the nearest it must hear from. The default is the
	// bucket size, and for a store twice the replicas.
	Beam int
	// Workers is how many calls it has in flight. The default is 4.
	Workers int
	// KeysPerCall is how many keys it packs into one. The default is 64.
	KeysPerCall int
}

// WithSearch tunes searches. A zero field keeps its default.
func WithSearch(s Search) Option {
	return func(c *config) { c.beamSize, c.workers, c.keysPerCall = s.Beam, s.Workers, s.KeysPerCall }
}

// WithParallelCalls caps the node's calls in flight. The default is 256.
func WithParallelCalls(n int) Option { return func(c *config) { c.parallelCalls = n } }

// WithTimeout sets when a call counts as lost. The default is 3 s.
func WithTimeout(timeout time.Duration) Option { return func(c *config) { c.timeout = timeout } }

// WithRefresh sets how long a bucket may be quiet before the node searches its
// range. The default is 10 minutes, and 0 is never.
func WithRefresh(interval time.Duration) Option { return func(c *config) { c.refresh = interval } }

// WithBlacklist sets how long a peer that did not answer is left out of
// searches (default 5 s; 0 is not at all), and by what each further failure
// multiplies that (default 2).
func WithBlacklist(first time.Duration, backoff float64) Option {
	return func(c *config) { c.banTime, c.banBackoff = first, backoff }
}

// WithCaching replaces the caching policies. Start from [DefaultCaching].
func WithCaching(caching Caching) Option { return func(c *config) { c.caching = caching } }

// WithLimits sets limits. A zero field keeps its default.
func WithLimits(limits Limits) Option { return func(c *config) { c.limits = limits.withDefaults() } }

// WithValidators adds validators, which see every record that is written,
// received or read.
func WithValidators(validators ...Validator) Option {
	return func(c *config) { c.validators = combine(c.validators, validators) }
}

// WithCheck sets a hook for checks that are cheaper by the batch. It is called
// once for each store, local or remote, and each batch of records read, with
// those that passed the validators. It returns nil, or an error or nil for each
// record. A refusal is not held against the sender.
//
// Calls may be concurrent. The hook must not keep or modify the records' bytes.
func WithCheck(check func(context.Context, []Record) []error) Option {
	return func(c *config) { c.check = check }
}

// WithAuthorizer makes every request and response carry a proof.
func WithAuthorizer(a Authorizer) Option { return func(c *config) { c.authorizer = a } }

// WithRSAKey signs the records whose subkey contains [RSAOwner] of the key, as
// hivemind does. Such records are verified with or without this option.
func WithRSAKey(key *rsa.PrivateKey) Option { return func(c *config) { c.rsaKey = key } }

// WithRendezvous finds the other nodes of the named network through router,
// such as a Kademlia client on IPFS, instead of through known peers. Anyone who
// knows the name can do the same.
func WithRendezvous(router corerouting.ContentRouting, network string) Option {
	return func(c *config) { c.rendezvous, c.network = router, network }
}
