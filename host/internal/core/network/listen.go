package network

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"slices"
	"strconv"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/hypha-host/hypha/host/internal/base/statefile"
	"github.com/hypha-host/hypha/host/internal/core/membership"
)

// DefaultPort is where a member listens, by TCP and UDP, unless it is taken.
const DefaultPort = 7470

// listening is where a host last was, so that peers and tokens still find it.
type listening struct {
	Ports map[string]string `json:"ports"`           // by "tcp" and "udp"
	Addrs []string          `json:"addrs,omitempty"` // kept for a member only
}

func readListening(store membership.Store) (listening, error) {
	var last listening
	if err := statefile.Read(store.Path("listen.json"), &last); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return last, fmt.Errorf("%w, or delete it", err)
	}
	return last, nil
}

func bothTransports(ip, port string) []ma.Multiaddr {
	return []ma.Multiaddr{ma.StringCast(ip + "/tcp/" + port), ma.StringCast(ip + "/udp/" + port + "/quic-v1")}
}

func (n *Network) listen(addrs []ma.Multiaddr) error {
	if n.cfg.Client || n.cfg.Options != nil {
		return nil
	}
	last, err := readListening(n.store)
	if err != nil {
		return err
	}
	var optional []ma.Multiaddr
	var usual string
	switch {
	case len(addrs) > 0:
	case n.Private():
		addrs, optional = bothTransports("/ip4/0.0.0.0", "0"), bothTransports("/ip6/::", "0")
		usual = strconv.Itoa(DefaultPort)
	default:
		addrs = bothTransports("/ip4/127.0.0.1", "0")
	}

	// Members find others anew through the founder, but nobody tells them where
	// it went. One that has never run has no members.
	pinned := n.authority != nil && len(last.Addrs) > 0
	now := listening{Ports: map[string]string{}}
	for i, addr := range slices.Concat(addrs, optional) {
		transport, _ := portOf(addr)
		// One number for every address makes one hole in a firewall.
		wanted := cmp.Or(now.Ports[transport], last.Ports[transport], now.Ports["tcp"], usual)
		port, err := n.listenOn(addr, wanted)
		if _, asked := portOf(addr); pinned && err == nil && i < len(addrs) && asked == "0" && port != wanted && wanted == last.Ports[transport] {
			return fmt.Errorf("%s port %s, where this network's members look for their founder, is in use; "+
				"stop the program that holds it, or move with --listen and give each member the new address with --peer", transport, wanted)
		}
		if err != nil && i < len(addrs) {
			return fmt.Errorf("cannot listen on %s: %w; choose another address with --listen", addr, err)
		}
		now.Ports[transport] = cmp.Or(now.Ports[transport], port)
	}
	if was := last.Ports["tcp"]; n.Private() && len(n.cfg.Listen) == 0 && was != "" && was != now.Ports["tcp"] {
		n.log.Warn("this host's usual port is taken, so earlier tokens will not find it", "usual", was, "port", now.Ports["tcp"])
	}
	if n.Private() {
		now.Addrs = formatAddrs(byUsefulness(n.host.Addrs()), "")
	}
	return statefile.Write(n.store.Path("listen.json"), now)
}

// listenOn listens on addr. If that leaves the port open, it tries wanted first.
func (n *node) listenOn(addr ma.Multiaddr, wanted string) (port string, err error) {
	swarm := n.host.Network()
	transport, port := portOf(addr)
	if port != "0" {
		return port, swarm.Listen(addr)
	}
	if c, err := ma.NewComponent(transport, wanted); err == nil {
		again := slices.Clone(addr)
		again[slices.IndexFunc(again, isPort)] = *c
		if swarm.Listen(again) == nil {
			return wanted, nil
		}
	}
	before := swarm.ListenAddresses()
	err = swarm.Listen(addr)
	for _, bound := range swarm.ListenAddresses() {
		if !ma.Contains(before, bound) {
			_, port = portOf(bound)
		}
	}
	return port, err
}

func isPort(c ma.Component) bool { return c.Code() == ma.P_TCP || c.Code() == ma.P_UDP }

func portOf(addr ma.Multiaddr) (transport, port string) {
	if i := slices.IndexFunc(addr, isPort); i >= 0 {
		return addr[i].Protocol().Name, addr[i].Value()
	}
	return "", ""
}

// ChoosePort settles the port of a host that has just founded a network, so
// that a token can name it before the host has run.
func ChoosePort(store membership.Store) (int, error) {
	l, err := net.Listen("tcp4", "127.0.0.1:"+strconv.Itoa(DefaultPort))
	if err != nil {
		if l, err = net.Listen("tcp4", "127.0.0.1:0"); err != nil {
			return 0, err
		}
	}
	defer l.Close()
	port := l.Addr().(*net.TCPAddr).Port
	return port, statefile.Write(store.Path("listen.json"), listening{Ports: map[string]string{"tcp": strconv.Itoa(port), "udp": strconv.Itoa(port)}})
}

// ExpectedAddrs returns where a member that is not running will be found: where
// it last was, or else on this machine's interfaces.
func ExpectedAddrs(store membership.Store) ([]ma.Multiaddr, error) {
	last, err := readListening(store)
	if err != nil || len(last.Addrs) > 0 {
		return heardAddrs(last.Addrs), err
	}
	port, err := strconv.ParseUint(last.Ports["tcp"], 10, 16)
	if err != nil {
		port = DefaultPort
	}
	ips, err := manet.InterfaceMultiaddrs()
	var addrs []ma.Multiaddr
	for _, ip := range ips {
		if !manet.IsIP6LinkLocal(ip) {
			addrs = append(addrs, bothTransports(ip.String(), strconv.FormatUint(port, 10))...)
		}
	}
	return byUsefulness(addrs), err
}
