// Package catalog is how datasets are found: each data node announces what it
// serves in the DHT, under a subkey that only it can write, so replicas add up.
package catalog

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

const (
	// Lifetime outlasts any likely difference between two clocks.
	Lifetime = 30 * time.Minute

	indexKey = "hypha/datasets"
)

func key(name string) string { return "hypha/dataset/" + name }

// A Listing describes one dataset.
type Listing struct {
	Name     string   `json:"name"`
	Digest   string   `json:"digest"` // of its manifest, which data nodes serve like a slice
	Manifest int64    `json:"manifest_size"`
	Rows     int64    `json:"rows"`
	TestRows int64    `json:"test_rows"`
	Size     int64    `json:"size"`
	Tensors  []string `json:"tensors"`
	Replicas []string `json:"replicas,omitzero"`
}

// An announcement is one data node's word. It is stored as JSON text, so that
// `hypha dht get` shows it as it is.
type announcement struct {
	Credential network.Credential `json:"credential"`
	Addrs      []string           `json:"addrs,omitempty"`
	Listing    *Listing           `json:"listing,omitempty"` // nil withdraws it
	Names      []string           `json:"names,omitempty"`   // in the index
}

// A Catalog reads and writes announcements.
type Catalog struct {
	DHT     *dht.DHT
	Network *network.Network
	Now     func() time.Time
}

// Announce lists what this host serves, and withdraws the names in gone.
func (c Catalog) Announce(ctx context.Context, listings []Listing, gone []string) error {
	var entries []dht.Entry
	add := func(key string, a announcement) {
		a.Credential = c.Network.Credential()
		text, _ := json.Marshal(a)
		entries = append(entries, dht.Entry{Key: key, Value: string(text), Expires: c.Now().Add(Lifetime), Owned: true})
	}
	var names []string
	addrs := c.Network.Addrs()
	for _, l := range listings {
		add(key(l.Name), announcement{Listing: &l, Addrs: addrs[:min(len(addrs), 4)]})
		names = append(names, l.Name)
	}
	for _, name := range gone {
		add(key(name), announcement{})
	}
	add(indexKey, announcement{Names: names})
	return cmp.Or(c.DHT.StoreMany(ctx, entries)...)
}

// read returns the announcements under a key that data nodes have signed.
func (c Catalog) read(ctx context.Context, key string) (map[peer.ID]announcement, error) {
	result, err := c.DHT.Get(ctx, key, dht.Latest())
	if err != nil && !errors.Is(err, dht.ErrNotFound) {
		return nil, err
	}
	found := map[peer.ID]announcement{}
	for _, entry := range result.Subkeys {
		text, _ := entry.Value.(string)
		if a, err := parse(c.Network, entry.Owner, text); err == nil {
			found[entry.Owner] = a
		}
	}
	return found, nil
}

// Find returns the datasets that go by a name. There is more than one if data
// nodes disagree.
func (c Catalog) Find(ctx context.Context, name string) ([]Listing, error) {
	found, err := c.read(ctx, key(name))
	var listings []Listing
	for _, owner := range slices.Sorted(maps.Keys(found)) {
		l := found[owner].Listing
		if l == nil || l.Name != name {
			continue
		}
		c.Network.Remember(owner, found[owner].Addrs)
		i := slices.IndexFunc(listings, func(other Listing) bool { return other.Digest == l.Digest })
		if i < 0 {
			l.Replicas = nil
			i, listings = len(listings), append(listings, *l)
		}
		listings[i].Replicas = append(listings[i].Replicas, owner.String())
	}
	return listings, err
}

// Names returns every name that is announced.
func (c Catalog) Names(ctx context.Context) ([]string, error) {
	found, err := c.read(ctx, indexKey)
	var names []string
	for _, a := range found {
		names = append(names, a.Names...)
	}
	slices.Sort(names)
	return slices.Compact(names), err
}

// List returns every dataset that is announced, with the replicas that answer.
func (c Catalog) List(ctx context.Context) ([]Listing, error) {
	names, err := c.Names(ctx)
	all := []Listing{}
	for i := 0; i < len(names) && err == nil; i++ {
		var listings []Listing
		listings, err = c.Find(ctx, names[i])
		all = append(all, listings...)
	}
	c.dropDead(ctx, all)
	return all, err
}

// Resolve returns the one dataset with that name whose digest starts with
// prefix, and which some replica serves. An error says what to do.
func (c Catalog) Resolve(ctx context.Context, name, prefix string) (Listing, error) {
	listings, err := c.Find(ctx, name)
	if err != nil {
		return Listing{}, fmt.Errorf("it cannot look up the dataset %q: %w", name, err)
	}
	announced := len(listings) > 0
	c.dropDead(ctx, listings)
	listings = slices.DeleteFunc(listings, func(l Listing) bool { return len(l.Replicas) == 0 })
	matching := slices.DeleteFunc(slices.Clone(listings), func(l Listing) bool { return !strings.HasPrefix(l.Digest, prefix) })
	if len(matching) == 1 {
		return matching[0], nil
	}
	var text strings.Builder
	switch {
	case len(listings) == 0 && announced:
		fmt.Fprintf(&text, "no data node with the dataset %q answers\n", name)
		return Listing{}, errors.New(text.String() + "Start one again, or serve a copy from another host's --datasets folder.")
	case len(listings) == 0:
		fmt.Fprintf(&text, "no data node serves the dataset %q\n", name)
		if names, _ := c.Names(ctx); len(names) > 0 { // only a hint
			fmt.Fprintf(&text, "  on offer: %.300s\n", strings.Join(names, ", "))
		}
		return Listing{}, errors.New(text.String() + "Put it in a host's --datasets folder, or change data.dataset in the job file.")
	case len(matching) == 0:
		fmt.Fprintf(&text, "no data node serves the dataset %q with the digest %.12s\n", name, prefix)
	default:
		fmt.Fprintf(&text, "data nodes serve different data as %q\n", name)
	}
	for _, l := range listings {
		fmt.Fprintf(&text, "  %.12s has %d rows, on %d data nodes\n", l.Digest, l.Rows, len(l.Replicas))
	}
	return Listing{}, errors.New(text.String() + "Serve the right one, or choose with data.digest in the job file.")
}

// Reserved reports whether a DHT key is the catalog's. Such records are checked
// by Check, and not by plugins, so that a validator cannot hide the datasets.
func Reserved(name string) bool { return name == indexKey || strings.HasPrefix(name, key("")) }

// Check accepts a record under a reserved key only from a data node.
func Check(n *network.Network, r dht.Record) error {
	var text string
	_ = dht.Unmarshal(r.Value, &text) // anything but text fails to parse
	_, err := parse(n, r.Owner, text)
	return err
}

func parse(n *network.Network, owner peer.ID, text string) (a announcement, err error) {
	if owner == "" || json.Unmarshal([]byte(text), &a) != nil {
		return a, errors.New("this key is reserved for data nodes' announcements; choose another")
	}
	return a, n.Verify(owner, a.Credential, network.Data)
}
