package membership

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

var now = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func found(t testing.TB) *Authority { return must(StoreIn(t.TempDir()).Init(now)) }

func newPeer() peer.ID {
	_, key, _ := crypto.GenerateEd25519Key(nil)
	return must(peer.IDFromPublicKey(key))
}

func invite(a *Authority, uses int) Token {
	return must(a.Invite(Invitation{Roles: []Role{Worker}, Expires: now.Add(time.Hour), Uses: uses},
		[]ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/7470"), ma.StringCast("/dns/localhost/udp/7470/quic-v1")}, now))
}

func TestCertificateHoldsOnlyForItsPeerNetworkAndLifetime(t *testing.T) {
	a, member := found(t), newPeer()
	der := must(a.Issue(member, []Role{Scheduler, Data}, now))
	for name, c := range map[string]struct {
		root   Root
		der    []byte
		holder peer.ID
		at     time.Time
		want   error
	}{
		"fresh":            {a.Root(), der, member, now, nil},
		"slow clock":       {a.Root(), der, member, now.Add(-time.Hour), nil},
		"last moment":      {a.Root(), der, member, now.AddDate(0, 0, 90), nil},
		"expired":          {a.Root(), der, member, now.AddDate(0, 0, 90).Add(time.Second), ErrExpired},
		"copied":           {a.Root(), der, newPeer(), now, ErrOtherPeer},
		"another network":  {found(t).Root(), der, member, now, ErrOtherNetwork},
		"absent":           {a.Root(), nil, member, now, ErrNoCertificate},
		"with a role edit": {a.Root(), []byte(strings.Replace(string(der), "data", "dato", 1)), member, now, ErrOtherNetwork},
	} {
		got, err := c.root.Verify(c.der, c.holder, c.at)
		if !errors.Is(err, c.want) || err == nil && !slices.Equal(got.Roles, []Role{Scheduler, Data}) {
			t.Errorf("%s: roles %v, error %v; want error %v", name, got.Roles, err, c.want)
		}
	}
}

func TestTokenAdmitsNoMoreThanItsUses(t *testing.T) {
	a := found(t)
	token := invite(a, 3)
	var admitted atomic.Int32
	var newcomers sync.WaitGroup
	for range 10 {
		newcomers.Go(func() {
			if _, err := a.Enrol(token.Secret, newPeer(), now); err == nil {
				admitted.Add(1)
			} else if !strings.Contains(err.Error(), "already been used") {
				t.Error(err)
			}
		})
	}
	newcomers.Wait()
	if _, err := must(a.store.Authority()).Enrol(token.Secret, newPeer(), now); err == nil || admitted.Load() != 3 {
		t.Errorf("admitted %d; after a restart, the error is %v", admitted.Load(), err)
	}
}

func TestNewcomerMayRepeatItsEnrolmentUntilRevoked(t *testing.T) {
	a, newcomer := found(t), newPeer()
	token := invite(a, 1)
	must(a.Enrol(token.Secret, newcomer, now))
	must(a.Enrol(token.Secret, newcomer, now))
	if err := a.Revoke(newcomer); err != nil {
		t.Fatal(err)
	}
	if _, err := a.Enrol(invite(a, 1).Secret, newcomer, now); !errors.Is(err, ErrRevoked) {
		t.Errorf("got %v", err)
	}
}

func TestTokenExpires(t *testing.T) {
	a := found(t)
	if _, err := a.Enrol(invite(a, 1).Secret, newPeer(), now.Add(2*time.Hour)); err == nil || !strings.Contains(err.Error(), "expired") {
		t.Errorf("got %v", err)
	}
}

func TestTokenSurvivesPastingButNoOtherChange(t *testing.T) {
	token := invite(found(t), 1)
	text := token.Encode()
	if got := must(ParseToken("\ufeff " + text[:50] + "\r\n" + text[50:] + "\n")); !reflect.DeepEqual(got, token) {
		t.Errorf("got %+v, want %+v", got, token)
	}
	for i := range text {
		other := "A"
		if text[i] == 'A' {
			other = "B"
		}
		for _, changed := range []string{text[:i], text[:i] + other + text[i+1:]} {
			if _, err := ParseToken(changed); err == nil {
				t.Errorf("accepted a change at %d", i)
			}
		}
	}
}

func TestRevocationBindsItsPeerAndNetwork(t *testing.T) {
	a := found(t)
	if err := a.Revoke(newPeer()); err != nil {
		t.Fatal(err)
	}
	rev := must(a.store.Revocations(func(peer.ID) bool { return false }))[0]
	if !a.Root().Signed(rev) || found(t).Root().Signed(rev) || a.Root().Signed(Revocation{newPeer(), rev.Signature}) {
		t.Error("the signature must hold for this peer in this network, and no other")
	}
	if a.Revoke(a.Host()) == nil {
		t.Error("the authority revoked itself")
	}
}

func TestSecondInitLeavesTheNetworkAlone(t *testing.T) {
	a := found(t)
	if _, err := a.store.Init(now); err == nil || must(a.store.Authority()).Root() != a.Root() {
		t.Errorf("got %v", err)
	}
}

func TestKeysArePrivateAndNeverReplacedWhenDamaged(t *testing.T) {
	a := found(t)
	for _, name := range []string{"identity.json", "authority.json"} {
		path := a.store.Path(name)
		if mode := must(os.Stat(path)).Mode(); mode != 0o600 {
			t.Errorf("%s has mode %v", name, mode)
		}
		for _, text := range []string{"", `{"version":1,"data":"AAAA"}`, `{"version":2}`} {
			if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
			if _, err := a.store.Authority(); err == nil || !strings.Contains(err.Error(), path) || string(must(os.ReadFile(path))) != text {
				t.Errorf("%s holding %q: %v", name, text, err)
			}
		}
	}
}

func FuzzToken(f *testing.F) {
	text := invite(found(f), 1).Encode()
	body := must(base64.RawURLEncoding.DecodeString(strings.TrimPrefix(text, tokenPrefix)))
	f.Add(body[:len(body)-crc32.Size])
	f.Fuzz(func(t *testing.T, body []byte) {
		_, _ = ParseToken(tokenPrefix + string(body))
		// With the right checksum, the fuzzer reaches the fields.
		summed := binary.BigEndian.AppendUint32(slices.Clone(body), crc32.ChecksumIEEE(body))
		token, err := ParseToken(tokenPrefix + base64.RawURLEncoding.EncodeToString(summed))
		if err == nil && must(ParseToken(token.Encode())).Encode() != token.Encode() {
			t.Fatalf("%+v does not survive encoding", token)
		}
	})
}

func FuzzCertificate(f *testing.F) {
	a, member := found(f), newPeer()
	f.Add(must(a.Issue(member, []Role{Worker}, now)))
	f.Fuzz(func(t *testing.T, der []byte) {
		if c, err := a.Root().Verify(der, member, now); err == nil && !slices.Equal(c.Roles, []Role{Worker}) {
			t.Fatalf("accepted the roles %v", c.Roles)
		}
	})
}
