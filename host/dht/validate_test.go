package dht_test

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/hypha-host/hypha/host/dht"
)

var noSecrets = dht.WithValidators(dht.ValidatorFunc(func(r dht.Record) error {
	if r.Name == "secret" {
		return errors.New("no secrets\x1b[2J here")
	}
	return nil
}))

func TestAValidatorsReasonReachesTheWriter(t *testing.T) {
	simulate(t, func(n *network) {
		strict := n.start(noSecrets)
		lax := n.join(strict)
		n.refused(n.put(strict, "secret", 1, time.Hour), dht.ErrInvalid, "no secrets")
		n.refused(n.put(lax, "secret", 1, time.Hour), dht.ErrInvalid, "refused: no secrets [2J here")
		equal(n, recordCounts([]node{strict, lax}), []int{0, 0})
		n.ok(n.put(lax, "public", 1, time.Hour))
	})
}

func TestReadersIgnoreWhatTheirValidatorsRefuse(t *testing.T) {
	simulate(t, func(n *network) {
		lax := n.start()
		n.ok(n.put(lax, "secret", 1, time.Hour))
		n.misses(n.join(lax, noSecrets), "secret")
	})
}

func TestRequireNamesRefusesABareID(t *testing.T) {
	simulate(t, func(n *network) {
		id := must(dht.KeyID("secret"))
		n.refused(n.put(n.join(n.start(dht.RequireNames())), id, 1, time.Hour), dht.ErrInvalid, "requires the key's name")
		open := n.start()
		n.ok(n.put(open, id, "v", time.Hour))
		n.reads(open, "secret", "v")
	})
}

// stamp is a validator that signs by appending its priority.
type stamp byte

func (s stamp) Priority() int                     { return int(s) }
func (s stamp) Merge(other dht.Validator) bool    { return other == s }
func (s stamp) Sign(r dht.Record) ([]byte, error) { return append(slices.Clip(r.Value), byte(s)), nil }
func (s stamp) Strip(r dht.Record) []byte         { return r.Value[:len(r.Value)-1] }

func (s stamp) Validate(r dht.Record) error {
	if !bytes.HasSuffix(r.Value, []byte{byte(s)}) {
		return errors.New("not stamped")
	}
	return nil
}

func TestValidatorsSignByPriorityAndMerge(t *testing.T) {
	simulate(t, func(n *network) {
		seen := make(chan []byte, 1)
		holder := n.start(dht.WithValidators(dht.ValidatorFunc(func(r dht.Record) error {
			seen <- bytes.Clone(r.Value)
			return nil
		})))
		writer := n.join(holder, dht.ClientMode(), noCache, dht.WithValidators(stamp(9), stamp(3)), dht.WithValidators(stamp(5), stamp(9)))
		n.ok(writer.Store(n.Context(), dht.Entry{Key: "key", Value: true, Owned: true, Expires: in(time.Hour)}))
		equal(n, <-seen, []byte{0xc3, 3, 5, 9})
		n.reads(writer, "key", map[any]any{writer.host.ID().String(): true})
		n.misses(n.join(holder, dht.ClientMode(), dht.WithValidators(stamp(3))), "key")
	})
}

func TestCheckSeesEachBatchOnceAndBlamesNobody(t *testing.T) {
	simulate(t, func(n *network) {
		batches := make(chan []dht.Record, 10)
		noOdd := dht.WithCheck(func(_ context.Context, records []dht.Record) []error {
			batches <- records
			errs := make([]error, len(records))
			for i, r := range records {
				var v int
				if errs[i] = dht.Unmarshal(r.Value, &v); v%2 == 1 {
					errs[i] = errors.New("odd")
				}
			}
			return errs
		})
		holder := n.start(noOdd)
		writer := n.join(holder, dht.ClientMode())
		expires := in(time.Hour).Truncate(time.Second).UTC()
		entries := []dht.Entry{{Key: "a", Value: 1, Expires: expires}, {Key: "b", Value: 2, Expires: expires, Owned: true}}
		errs := writer.StoreMany(n.Context(), entries)
		n.refused(errs[0], dht.ErrInvalid, "odd")
		n.ok(errs[1])
		equal(n, len(batches), 1)
		got, from := <-batches, writer.host.ID()
		slices.SortFunc(got, func(a, b dht.Record) int { return bytes.Compare(a.Value, b.Value) })
		var subkey string
		n.ok(dht.Unmarshal(got[1].Subkey, &subkey))
		equal(n, subkey, "[peer:"+from.String()+"]")
		equal(n, got, []dht.Record{
			{ID: must(dht.KeyID("a")), Name: "a", Value: []byte{1}, Expires: expires, From: from},
			{ID: must(dht.KeyID("b")), Name: "b", Subkey: got[1].Subkey, Value: []byte{2}, Expires: expires, From: from, Owner: from},
		})

		holder.StoreMany(n.Context(), entries)
		equal(n, len(batches), 1)
		equal(n, len(must(holder.Get(n.Context(), "b")).Subkeys), 2)
		equal(n, len(batches), 2)
		equal(n, writer.Stats().Peers, 1)
	})
}

func TestOnlyTheOwnerWritesAnOwnedSubkey(t *testing.T) {
	for name, kind := range map[string]int{"Ed25519": crypto.Ed25519, "ECDSA": crypto.ECDSA} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(n *network) {
				key, _, err := crypto.GenerateKeyPair(kind, 0)
				n.ok(err)
				other, owner := n.start(), startOn(n, n.newHost(libp2p.Identity(key)))
				n.ok(owner.Bootstrap(n.Context(), other.info()))
				n.ok(n.put(other, "key", "a squatter's", time.Hour))
				n.ok(owner.Store(n.Context(), dht.Entry{Key: "key", Subkey: "shard", Value: "mine", Owned: true, Expires: in(time.Minute)}))

				claim := dht.Tuple{"shard", "[peer:" + owner.host.ID().String() + "]"}
				n.refused(n.putSubkey(other, "key", claim, "not mine", time.Hour), dht.ErrInvalid, "only its owner")
				n.refused(n.put(other, "key", "wiped", 2*time.Hour), dht.ErrInvalid, "owned subkeys")
				got := must(other.Get(n.Context(), "key", dht.Latest())).Subkeys
				equal(n, got, []dht.Subkey{{Subkey: "shard", Value: "mine", Expires: got[0].Expires, Owner: owner.host.ID()}})
			})
		})
	}
}

func TestOnlyTheKeyHolderWritesAnRSAOwnedSubkey(t *testing.T) {
	key := must(rsa.GenerateKey(rand.Reader, 2048))
	simulate(t, func(n *network) {
		other := n.start()
		n.ok(n.putSubkey(n.join(other, dht.WithRSAKey(key)), "key", dht.RSAOwner(&key.PublicKey), "mine", time.Minute))
		n.refused(n.putSubkey(other, "key", dht.RSAOwner(&key.PublicKey), "not mine", time.Hour), dht.ErrInvalid, "only its owner")
		if got := must(other.Get(n.Context(), "key")).Subkeys[0]; got.Value != "mine" || got.Owner == "" {
			n.Errorf("got %+v", got)
		}
	})
}

// password authorizes those who know it.
type password string

func (p password) Prove(_ context.Context, m dht.Message) ([]byte, error) {
	mac := hmac.New(sha256.New, []byte(p))
	mac.Write(slices.Concat(m.Body, m.RequestProof))
	return mac.Sum(nil), nil
}

func (p password) Verify(ctx context.Context, m dht.Message, proof []byte) error {
	if !hmac.Equal(proof, must(p.Prove(ctx, m))) {
		return errors.New("wrong password")
	}
	return nil
}

func TestAnAuthorizerKeepsOthersOutBothWays(t *testing.T) {
	simulate(t, func(n *network) {
		members := n.cluster(2, dht.WithAuthorizer(password("sesame")))
		n.ok(n.put(members[0], "key", "v", time.Hour))
		n.reads(members[1], "key", "v", dht.Latest())

		outsider := n.start()
		n.refused(outsider.Bootstrap(n.Context(), members[0].info()), dht.ErrRefused, "wrong password")
		n.refused(members[1].Bootstrap(n.Context(), outsider.info()), dht.ErrRefused, "wrong password")
		n.rest()
		equal(n, []int{members[0].EstimateSize(), members[1].EstimateSize(), outsider.Stats().Records}, []int{2, 2, 0})
	})
}
