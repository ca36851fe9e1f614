package routing

import (
	"math"
	"math/bits"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

// Table is a binary trie whose leaves are k-buckets. A peer appears at most
// once, and so does a node id.
type Table struct {
	self        ID
	size        int
	depthModulo int
	root        *bucket
	peers       map[peer.ID]*Contact // members and replacements
	members     int
}

type bucket struct {
	depth    int
	prefix   ID
	children [2]*bucket // nil in a leaf

	members      []*Contact // least recently seen first
	replacements []*Contact // likewise
	touched      time.Time
	probed       time.Time
}

// probeInterval keeps a stream of strangers from becoming a stream of pings.
const probeInterval = 5 * time.Second

// NewTable returns a table whose full buckets split if they cover self, or if
// their depth is not a multiple of depthModulo.
func NewTable(self ID, bucketSize, depthModulo int) *Table {
	return &Table{self: self, size: bucketSize, depthModulo: depthModulo, root: &bucket{}, peers: map[peer.ID]*Contact{}}
}

// Len counts members, not replacements.
func (t *Table) Len() int { return t.members }

// Contact returns the member or replacement that p is, or nil.
func (t *Table) Contact(p peer.ID) *Contact { return t.peers[p] }

// Seen records a sign of life from c. It reports whether c is a new member, or
// one that restarted. If c had to wait as a replacement, probe may name the
// member to ping, and then to pass to Seen or Remove.
func (t *Table) Seen(c *Contact, now time.Time) (newcomer bool, probe *Contact) {
	old := t.peers[c.Peer]
	if old != nil && old.ID != c.ID {
		t.Remove(c.Peer)
		old = nil
	}
	if c.ID == t.self {
		return false, nil
	}
	b := t.leaf(&c.ID)
	if old != nil {
		t.peers[c.Peer] = c
		if renew(b.members, old, c) {
			b.touched = now
			return old.Epoch != c.Epoch, nil
		}
		renew(b.replacements, old, c)
		return false, b.probe(now)
	}
	// Node ids are only claimed, so a claim must not displace their holder.
	sameID := func(m *Contact) bool { return m.ID == c.ID }
	if i := slices.IndexFunc(b.members, sameID); i >= 0 {
		if !b.mayProbe(now) {
			return false, nil
		}
		return false, b.members[i]
	}
	if slices.ContainsFunc(b.replacements, sameID) {
		return false, nil
	}

	for len(b.members) == t.size && (b.depth%t.depthModulo != 0 || b == t.leaf(&t.self)) {
		b.split()
		b = t.leaf(&c.ID)
	}
	t.peers[c.Peer] = c
	if len(b.members) < t.size {
		b.members = append(b.members, c)
		b.touched = now
		t.members++
		return true, nil
	}
	if len(b.replacements) == t.size {
		delete(t.peers, b.replacements[0].Peer)
		b.replacements = slices.Delete(b.replacements, 0, 1)
	}
	b.replacements = append(b.replacements, c)
	return false, b.probe(now)
}

// Remove forgets p. The replacement seen last takes a member's place.
func (t *Table) Remove(p peer.ID) {
	c := t.peers[p]
	if c == nil {
		return
	}
	delete(t.peers, p)
	b := t.leaf(&c.ID)
	if i := slices.Index(b.replacements, c); i >= 0 {
		b.replacements = slices.Delete(b.replacements, i, i+1)
		return
	}
	i := slices.Index(b.members, c)
	b.members = slices.Delete(b.members, i, i+1)
	if last := len(b.replacements) - 1; last >= 0 {
		b.members = append(b.members, b.replacements[last])
		b.replacements = slices.Delete(b.replacements, last, last+1)
	} else {
		t.members--
	}
}

// Nearest appends to dst the k members nearest to target, nearest first,
// leaving out exclude.
func (t *Table) Nearest(dst []*Contact, target *ID, k int, exclude peer.ID) []*Contact {
	return t.root.nearest(dst, target, len(dst)+k, t.peers[exclude])
}

// Stale returns an id in each bucket that has heard nothing since the given
// time, and counts those buckets as refreshed now. The bits that a bucket
// leaves free come from random.
func (t *Table) Stale(since, now time.Time, random ID) (targets []ID) {
	t.root.eachLeaf(func(b *bucket) {
		if !b.touched.After(since) {
			b.touched = now
			targets = append(targets, b.within(random))
		}
	})
	return targets
}

// Regions returns an id in each range that branches off the way to self, down
// to the neighbourhood. Searches converge if every node knows someone in each.
func (t *Table) Regions() (targets []ID) {
	neighbours := t.Nearest(nil, &t.self, t.size, "")
	if len(neighbours) < t.size {
		return nil
	}
	for i := range bits.LeadingZeros64(Distance(&t.self, &neighbours[t.size-1].ID)) + 1 {
		id := t.self
		id.setBit(i, 1-id.bit(i))
		targets = append(targets, id)
	}
	return targets
}

// EstimateSize guesses how many nodes there are besides self.
func (t *Table) EstimateSize() int {
	if t.members <= t.size {
		return t.members
	}
	// Among n uniform ids, the i-th nearest lies about i/n of the space away.
	// Fit n to the neighbourhood, the one region that the table knows whole.
	var squares, products float64
	for i, c := range t.Nearest(nil, &t.self, t.size, "") {
		rank := float64(i + 1)
		squares += rank * rank
		products += rank * math.Ldexp(float64(Distance(&t.self, &c.ID)), -64)
	}
	return max(len(t.peers), int(min(squares/products, math.MaxInt32)))
}

func (t *Table) leaf(id *ID) *bucket {
	b := t.root
	for b.children[0] != nil {
		b = b.children[id.bit(b.depth)]
	}
	return b
}

// renew replaces old with c at the end of list, if old is there.
func renew(list []*Contact, old, c *Contact) bool {
	i := slices.Index(list, old)
	if i < 0 {
		return false
	}
	copy(list[i:], list[i+1:])
	list[len(list)-1] = c
	return true
}

func (b *bucket) eachLeaf(visit func(*bucket)) {
	if b.children[0] == nil {
		visit(b)
		return
	}
	b.children[0].eachLeaf(visit)
	b.children[1].eachLeaf(visit)
}

func (b *bucket) within(id ID) ID {
	for i := range b.depth {
		id.setBit(i, b.prefix.bit(i))
	}
	return id
}

func (b *bucket) mayProbe(now time.Time) bool {
	if now.Sub(b.probed) < probeInterval {
		return false
	}
	b.probed = now
	return true
}

func (b *bucket) probe(now time.Time) *Contact {
	if !b.mayProbe(now) {
		return nil
	}
	return b.members[0]
}

// split has no replacements to share out: a bucket that may split never has any.
func (b *bucket) split() {
	for bit := range b.children {
		child := &bucket{depth: b.depth + 1, prefix: b.prefix, touched: b.touched}
		child.prefix.setBit(b.depth, byte(bit))
		b.children[bit] = child
	}
	for _, c := range b.members {
		child := b.children[c.ID.bit(b.depth)]
		child.members = append(child.members, c)
	}
	b.members = nil
}

// nearest relies on the trie's order: everything on the target's side of a
// branch is nearer than anything on the other.
func (b *bucket) nearest(dst []*Contact, target *ID, limit int, exclude *Contact) []*Contact {
	if b.children[0] != nil {
		side := target.bit(b.depth)
		dst = b.children[side].nearest(dst, target, limit, exclude)
		if len(dst) < limit {
			dst = b.children[1-side].nearest(dst, target, limit, exclude)
		}
		return dst
	}
	start := len(dst)
	for _, c := range b.members {
		if c == exclude {
			continue
		}
		i := len(dst)
		dst = append(dst, c)
		for ; i > start && Compare(target, &c.ID, &dst[i-1].ID) < 0; i-- {
			dst[i] = dst[i-1]
		}
		dst[i] = c
	}
	return dst[:min(len(dst), limit)]
}
