package network

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/base/statefile"
	"github.com/hypha-host/hypha/host/internal/core/membership"
)

const (
	directoryFile = "directory.json"
	// maxListed is above the limit on connections, so only the absent are forgotten.
	maxListed = 2 * maxConns
)

// A directory knows what the hosts that this one has heard from are called. A
// member's lasts across restarts.
type directory struct {
	*node
	revocations *revocations

	mu      sync.RWMutex
	listed  map[peer.ID]Listing
	unsaved bool
}

// A Listing is a host, whether or not it is connected.
type Listing struct {
	ID peer.ID `json:"peer_id"`
	Profile
	Roles   []Role    `json:"roles"`
	Online  bool      `json:"online"`
	Seen    time.Time `json:"last_seen,omitzero"`
	Revoked bool      `json:"revoked,omitempty"`

	certified time.Time // when the certificate that gave its name expires
}

// list notes a host in good standing. h is nil if only its credential was seen.
func (d *directory) list(p peer.ID, claimed string, s standing, h *hello) {
	d.mu.Lock()
	defer d.mu.Unlock()
	entry, known := d.listed[p]
	if h == nil && s.certificate.Expires.Before(entry.certified) {
		return // an old credential, as in a warrant, does not bring an old name back
	}
	entry.certified = s.certificate.Expires
	if !known && len(d.listed) >= maxListed {
		absent := slices.DeleteFunc(slices.Collect(maps.Values(d.listed)), func(l Listing) bool { return l.ID == d.id || d.isConnected(l.ID) })
		delete(d.listed, slices.MinFunc(absent, func(a, b Listing) int { return a.Seen.Compare(b.Seen) }).ID)
	}
	if membership.CheckName(claimed) != nil {
		claimed = ""
	}
	name := cmp.Or(s.certificate.Name, claimed)
	d.unsaved = d.unsaved || !known || h != nil || name != entry.Name
	entry.ID, entry.Roles, entry.Seen = p, s.roles, d.cfg.Now()
	entry.Name, entry.Unverified = name, d.Private() && name != s.certificate.Name
	if h != nil {
		entry.Version, entry.Labels = printable.Brief(fmt.Sprintf("%.*s", maxVersion, h.Version)), h.Labels
	}
	if entry.Labels == nil || CheckLabels(entry.Labels) != nil {
		entry.Labels = map[string]string{}
	}
	d.listed[p] = entry
}

// sawLast notes the moment at which a connection ended.
func (d *directory) sawLast(p peer.ID) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if entry, known := d.listed[p]; known {
		entry.Seen = d.cfg.Now()
		d.listed[p], d.unsaved = entry, true
	}
}

// Introduce is Verify for a credential that p has just sent. It learns p's name too.
func (n *Network) Introduce(p peer.ID, c Credential, role Role) error {
	s := n.examine(p, c)
	err := n.allows(p, s, role)
	if err == nil {
		n.list(p, c.Name, s, nil)
	}
	return err
}

// Profile returns what is known of a host, which may be this one. Its labels are shared.
func (d *directory) Profile(p peer.ID) Profile {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if entry, known := d.listed[p]; known {
		return entry.Profile
	}
	return Profile{Labels: map[string]string{}}
}

// Matches reports whether a list of names and peer ids admits p. Among members,
// only a name that an invitation gave counts.
func (d *directory) Matches(p peer.ID, list []string) bool {
	id, name := p.String(), d.Profile(p).Trusted()
	return slices.ContainsFunc(list, func(entry string) bool { return entry == id || name != "" && strings.EqualFold(entry, name) })
}

// An id within an address is left alone, so that the address can still be used.
var peerInText = regexp.MustCompile(`/?12D3KooW[1-9A-HJ-NP-Za-km-z]{44}`)

// WithNames puts names in place of the peer ids in a text for people.
func (d *directory) WithNames(text string) string {
	return peerInText.ReplaceAllStringFunc(text, func(id string) string {
		p, _ := peer.Decode(id)
		return cmp.Or(d.Profile(p).Shown(), id)
	})
}

// Members lists this host and all that it knows of, by name.
func (n *Network) Members() ([]Listing, error) {
	n.directory.mu.RLock()
	listed := maps.Clone(n.listed)
	n.directory.mu.RUnlock()
	for p, entry := range listed {
		if entry.Online, entry.Revoked = p == n.id || n.isConnected(p), n.isRevoked(p); entry.Online {
			entry.Seen = n.cfg.Now()
		}
		listed[p] = entry
	}
	return withInvited(listed, n.authority)
}

// StoredMembers is Members for a host that is not running.
func StoredMembers(store membership.Store) ([]Listing, error) {
	listed, err := readDirectory(store)
	if err != nil {
		return nil, err
	}
	authority, err := store.Authority()
	if err != nil && !errors.Is(err, membership.ErrNotAuthority) {
		return nil, err
	}
	return withInvited(listed, authority)
}

// withInvited adds what only the authority knows, if there is one.
func withInvited(listed map[peer.ID]Listing, authority *membership.Authority) ([]Listing, error) {
	if authority != nil {
		grants, err := authority.Members()
		if err != nil {
			return nil, err
		}
		for p, g := range grants {
			entry, met := listed[p]
			if !met {
				entry = Listing{ID: p, Roles: g.Roles, Profile: Profile{Labels: map[string]string{}}}
			}
			if entry.Revoked = g.Revoked; g.Name != "" {
				entry.Name, entry.Unverified = g.Name, false
			}
			listed[p] = entry
		}
	}
	return slices.SortedFunc(maps.Values(listed), func(a, b Listing) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.ID, b.ID))
	}), nil
}

// Find returns the host that a person means by a name or a peer id.
func Find(members []Listing, nameOrID string) (peer.ID, error) {
	nameOrID = strings.TrimSpace(nameOrID)
	if p, err := peer.Decode(nameOrID); err == nil {
		return p, nil
	}
	named := slices.DeleteFunc(slices.Clone(members), func(l Listing) bool {
		return l.Revoked || l.Name == "" || !strings.EqualFold(l.Shown(), nameOrID)
	})
	if online := slices.DeleteFunc(slices.Clone(named), func(l Listing) bool { return !l.Online }); len(online) > 0 {
		named = online
	}
	switch len(named) {
	case 0:
		return "", fmt.Errorf("%.80q is not a peer id or a known host's name; `hypha net members` lists both", nameOrID)
	case 1:
		return named[0].ID, nil
	}
	return "", fmt.Errorf("%d hosts are called %q; give a peer id from `hypha net members`", len(named), nameOrID)
}

func readDirectory(store membership.Store) (map[peer.ID]Listing, error) {
	var entries []Listing
	err := statefile.Read(store.Path(directoryFile), &entries)
	listed := map[peer.ID]Listing{}
	for _, entry := range entries {
		listed[entry.ID] = entry
	}
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return listed, err
}

// openDirectory lists this host, beside those of its last run.
func (n *Network) openDirectory() {
	if n.Private() {
		listed, err := readDirectory(n.store)
		if err != nil {
			n.log.Warn("forgetting the names of absent members", "error", err)
		}
		n.directory.mu.Lock()
		n.listed = listed
		n.directory.mu.Unlock()
	}
	n.list(n.id, n.cfg.Name, standing{roles: n.roles, certificate: n.Certificate()}, &hello{Version: n.cfg.Version, Labels: n.cfg.Labels})
}

func (d *directory) saveDirectory() {
	var entries []Listing
	d.mu.Lock()
	if d.unsaved && d.Private() {
		entries, d.unsaved = slices.Collect(maps.Values(d.listed)), false
	}
	d.mu.Unlock()
	for i := range entries {
		entries[i].Revoked = d.revocations.isRevoked(entries[i].ID)
	}
	if entries != nil {
		if err := statefile.Write(d.store.Path(directoryFile), entries); err != nil {
			d.log.Debug("recording the members", "error", err)
		}
	}
}
