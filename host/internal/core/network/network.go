// Package network connects a host to its peers, and keeps strangers out.
//
// It owns the libp2p host. Peers greet each other on every new connection
// (hello.go), a gate refuses all else until they have (gate.go), and the host
// keeps up its connections to gateways, which relay for it (anchor.go).
package network

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p"
	kad "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"
	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/membership"
)

// A Role is something that a host may do.
type Role = membership.Role

const (
	Gateway   = membership.Gateway
	Scheduler = membership.Scheduler
	Worker    = membership.Worker
	Data      = membership.Data

	// Member stands for any member, whatever its roles.
	Member Role = "member"
	// Anyone marks the protocols that are served before membership is shown.
	Anyone Role = "anyone"
)

// Config describes a host's place in a network.
type Config struct {
	StateDir string
	Roles    []Role   // default: all that the host may take
	Listen   []string // port 0 means the last one used, or else a free one
	Peers    []string // dialled for as long as the host runs
	Announce []string // told to peers in place of the addresses listened on
	Join     string   // a token from an invitation
	Open     bool     // join a public DHT, and offer nothing else
	Client   bool     // accept no direct connections

	Name, Version string
	Labels        map[string]string

	Logger *slog.Logger
	Now    func() time.Time // the wall clock, for certificates

	// Options replace the transports and listen addresses, for a simulation.
	Options []libp2p.Option
}

// A Network is a running host's view of its peers. It greets them, and leaves
// the rest to its parts, each of which knows only those listed before it.
type Network struct {
	*node
	*credentials
	*revocations
	*directory
	*contacts
	*gate
	anchors *anchors
	puncher *puncher

	relay       *relay.Relay
	incarnation string
	clockWarned atomic.Bool
	twin        twinNotice
}

func newNetwork(cfg Config) *Network {
	self := &node{cfg: cfg, store: membership.StoreIn(cfg.StateDir), tasks: NewGroup(context.Background())}
	n := &Network{node: self, credentials: &credentials{node: self}, incarnation: rand.Text()}
	n.revocations = &revocations{node: self, revoked: map[peer.ID]membership.Revocation{}}
	n.directory = &directory{node: self, revocations: n.revocations, listed: map[peer.ID]Listing{}}
	self.log = slog.New(naming{cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)).Handler(), n.directory})
	n.contacts = &contacts{node: self, revocations: n.revocations, known: map[peer.ID]*contact{}}
	n.gate = &gate{node: self, contacts: n.contacts, required: map[protocol.ID]Role{}}
	n.anchors = &anchors{node: self, contacts: n.contacts, kept: map[peer.ID]*anchor{}}
	n.puncher = &puncher{node: self, contacts: n.contacts, anchors: n.anchors}
	return n
}

// A node is the libp2p host, and what is fixed once it has started.
type node struct {
	cfg   Config
	log   *slog.Logger
	store membership.Store
	id    peer.ID
	roles []Role
	root  *membership.Root // nil without membership
	host  host.Host        // unguarded: it dials strangers too
	kad   *kad.IpfsDHT
	tasks *Group
}

// Start brings a host onto the network. It waits for enrolment if cfg.Join
// calls for that, but only briefly for peers, which it goes on dialling. The
// context bounds the start alone.
func Start(ctx context.Context, cfg Config) (_ *Network, err error) {
	if cfg.StateDir == "" {
		return nil, errors.New("a host needs a state folder for its key")
	}
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	if err := cfg.CheckProfile(); err != nil {
		return nil, err
	}
	n := newNetwork(cfg)
	defer func() {
		if err != nil {
			n.Close()
		}
	}()

	key, id, err := n.store.Identity()
	if err != nil {
		return nil, err
	}
	n.id = id
	token, err := n.loadMembership()
	if err != nil {
		return nil, err
	}
	if n.Private() {
		if err := n.loadRevocations(); err != nil {
			return nil, err
		}
	}
	addrs, err := cfg.parseAddrs(n.confined())
	if err != nil {
		return nil, err
	}
	for _, err := range addrs.malformed {
		n.log.Warn("ignoring a peer", "error", err)
	}

	if err := n.newHost(key, addrs.announce); err != nil {
		return nil, err
	}
	if token != nil {
		if err := n.enrol(ctx, *token); err != nil {
			return nil, err
		}
		addrs.peers = append(addrs.peers, peer.AddrInfo{ID: token.Authority, Addrs: token.Addrs})
	}
	if err := n.takeRoles(); err != nil {
		return nil, err
	}
	if err := n.takeName(); err != nil {
		return nil, err
	}
	n.openDirectory()
	// Only now, so that a newcomer does not take the port of an authority that
	// is about to start on the same machine.
	if err := n.listen(addrs.listen); err != nil {
		return nil, err
	}
	if err := n.serve(); err != nil {
		return nil, err
	}
	n.tasks.Go(n.upkeep)
	if n.Private() {
		n.tasks.Go(n.keepRenewed)
	}
	if err := n.anchors.bootstrap(ctx, addrs.peers); err != nil {
		return nil, err
	}
	return n, nil
}

func (cr *credentials) takeRoles() error {
	roles, err := membership.ParseRoles(cr.cfg.Roles)
	if err != nil {
		return err
	}
	granted := membership.AllRoles()
	if cr.Private() {
		granted = cr.certificate.Roles
	}
	for _, r := range roles {
		if !slices.Contains(granted, r) {
			return fmt.Errorf("this host's certificate grants %s, not %s; leave that role out, or join again with a token from `hypha net invite --roles %s`",
				membership.FormatRoles(granted), r, membership.FormatRoles(roles))
		}
	}
	if len(roles) == 0 {
		roles = granted
	}
	cr.roles = roles
	return nil
}

// serve starts the protocols that the network itself speaks.
func (n *Network) serve() (err error) {
	if n.kad, err = n.newAddressBook(); err != nil || n.cfg.Open {
		return err
	}
	if slices.Contains(n.roles, Gateway) {
		if n.relay, err = relay.New(n.host, relay.WithResources(relayResources())); err != nil {
			return err
		}
	}
	if n.Private() {
		n.Handle(revocationProtocol, Member, n.serveRevocations)
	}
	if n.authority != nil {
		n.Handle(enrolProtocol, Anyone, n.serveEnrolment)
		n.Handle(renewProtocol, Member, n.serveRenewal)
	}
	n.Handle(helloProtocol, Anyone, n.serveHello)
	n.host.Network().Notify(&p2p.NotifyBundle{ConnectedF: n.connected, DisconnectedF: n.anchors.disconnected})
	n.host.Network().Notify(&p2p.NotifyBundle{DisconnectedF: func(_ p2p.Network, c p2p.Conn) { n.sawLast(c.RemotePeer()) }})
	// Whoever dialled before now was not greeted, and will dial again.
	for _, c := range n.host.Network().Conns() {
		c.Close()
	}
	return nil
}

// upkeep does what depends on the passing of time.
func (n *Network) upkeep() {
	began := time.Now()
	// The wall clock less the monotonic one changes only when the former is
	// set, or the machine sleeps.
	setting := func() time.Time { return n.cfg.Now().Round(0).Add(-time.Since(began)) }
	for last := setting(); wait.Sleep(n.Context(), time.Second); {
		n.sweepContacts()
		n.refreshRoundTrips()
		n.closeStranded()
		n.saveDirectory()
		if leap := setting().Sub(last); leap.Abs() > time.Second {
			if last = last.Add(leap); leap > suspension {
				n.wake()
			}
			if !n.cfg.Open {
				n.regreet() // or both sides would go on reporting the old offset
			}
		}
		if n.authority != nil {
			// `hypha net revoke` leaves its work in the store.
			if err := n.loadRevocations(); err != nil {
				n.log.Debug("reading revocations", "error", err)
			}
		}
	}
}

// Close disconnects, and waits for the network's goroutines.
func (n *Network) Close() error {
	n.tasks.Cancel()
	err := n.puncher.close()
	if n.relay != nil {
		err = errors.Join(err, n.relay.Close())
	}
	if n.kad != nil {
		err = errors.Join(err, n.kad.Close())
	}
	if n.host != nil {
		err = errors.Join(err, n.host.Close())
	}
	n.tasks.Close()
	n.saveDirectory()
	return err
}

// ID returns the host's lasting identity.
func (n *node) ID() peer.ID { return n.id }

// Roles returns the roles that this host plays.
func (n *node) Roles() []Role { return slices.Clone(n.roles) }

// Private reports whether the network has membership.
func (n *node) Private() bool { return n.root != nil }

// Open reports whether the host has joined a public DHT, and so serves none of
// the protocols given to Handle.
func (n *node) Open() bool { return n.cfg.Open }

// Context ends when the network closes.
func (n *node) Context() context.Context { return n.tasks.Context() }

// Logger returns the log that the host was given, in which peers go by their names.
func (n *node) Logger() *slog.Logger { return n.log }

// confined reports whether the host must keep to loopback.
func (n *node) confined() bool { return !n.Private() && !n.cfg.Open && n.cfg.Options == nil }
