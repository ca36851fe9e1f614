package dht

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"io"
	"math"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"

	"github.com/hypha-host/hypha/host/dht/internal/carrier"
	"github.com/hypha-host/hypha/host/dht/internal/pack"
	"github.com/hypha-host/hypha/host/dht/internal/routing"
	"github.com/hypha-host/hypha/host/dht/internal/storage"
	"github.com/hypha-host/hypha/host/dht/internal/wire"
)

type hexBytes []byte

func (h *hexBytes) UnmarshalText(text []byte) (err error) {
	*h, err = hex.DecodeString(string(text))
	return err
}

// vectors were recorded from hivemind.
type vectors struct {
	Keys, Values []struct {
		Python            string
		Hashed, ID, Bytes hexBytes
	}
	Dictionary struct {
		Entries [][3]any
		Bytes   hexBytes
	}
	Signed struct {
		KeyID         hexBytes `json:"key_id"`
		Subkey, Value hexBytes
		Expiration    float64
		SignedBytes   hexBytes `json:"signed_bytes"`
	} `json:"signed_record"`
	Calls []struct {
		Protocol, Caller  string
		Request, Response hexBytes
	}
}

func loadVectors(tb testing.TB) (v vectors) {
	data, err := os.ReadFile("testdata/hivemind-vectors.json")
	ok(tb, err)
	ok(tb, json.Unmarshal(data, &v))
	return v
}

func ok(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func same[T any](tb testing.TB, got, want T) {
	tb.Helper()
	if !reflect.DeepEqual(got, want) {
		tb.Fatalf("got %+v; want %+v", got, want)
	}
}

var fromPython = map[string]any{
	"'party'": "party", "'my_key'": "my_key", "''": "", "'clé'": "clé", "'" + strings.Repeat("x", 40) + "'": strings.Repeat("x", 40),
	"7": int64(7), "-1": int64(-1), "300": int64(300), "1099511627776": int64(1 << 40), "1.5": 1.5, "42": int64(42),
	"b'party'": []byte("party"), "('a', 1)": Tuple{"a", 1}, "['a', 1]": []any{"a", 1},
	"'yes'": "yes", "None": nil, "True": true, `b'\x00\x01'`: []byte{0, 1}, "('i', 'love', 'bees')": Tuple{"i", "love", "bees"},
	"[1, 2]": []any{int64(1), int64(2)}, "{'a': 1}": map[string]any{"a": int64(1)},
}

func TestKeysAndValuesEncodeAsInHivemind(t *testing.T) {
	v := loadVectors(t)
	for _, k := range v.Keys {
		got, err := parseKey(fromPython[k.Python])
		ok(t, err)
		same(t, got, key{ID(k.ID), k.Hashed})
	}
	for _, value := range v.Values {
		encoded, err := pack.Marshal(fromPython[value.Python])
		ok(t, err)
		same(t, encoded, value.Bytes)
		var decoded any
		ok(t, Unmarshal(value.Bytes, &decoded))
		same(t, decoded, fromPython[value.Python])
	}
}

func TestDictionariesEncodeAsInHivemind(t *testing.T) {
	v := loadVectors(t).Dictionary
	var held []storage.Record
	for _, e := range v.Entries {
		subkey, _ := pack.Marshal(e[0])
		value, _ := pack.Marshal(e[1])
		held = append(held, storage.Record{Subkey: subkey, Value: value, Expires: e[2].(float64)})
	}
	var result wire.FindResult
	encodeValue(&result, held)
	same(t, result.Value, v.Bytes)
	same(t, decodeValue(&result), held)
}

func TestHivemindsSignatureCoversTheWholeRecord(t *testing.T) {
	v := loadVectors(t).Signed
	signed := candidate{id: ID(v.KeyID), Record: storage.Record{Subkey: v.Subkey, Value: v.Value, Expires: v.Expiration}}
	value, owner, err := verifyOwner(&signed)
	ok(t, err)
	same(t, value, []byte{42})
	same(t, owner.Validate(), nil)
	same(t, signedBytes(&signed, value), v.SignedBytes)

	for name, change := range map[string]func(*candidate){
		"key":        func(c *candidate) { c.id[0]++ },
		"value":      func(c *candidate) { c.Value = append([]byte{43}, c.Value[1:]...) },
		"expiration": func(c *candidate) { c.Expires++ },
		"signatures": func(c *candidate) { c.Value = append(bytes.Clone(c.Value), c.Value[1:]...) },
	} {
		changed := signed
		change(&changed)
		if _, _, err := verifyOwner(&changed); err == nil {
			t.Errorf("a record with changed %s was believed", name)
		}
	}
}

func openEnvelope(tb testing.TB, frame []byte) *wire.Envelope {
	body, rest, whole := wire.CutChunk(frame)
	same(tb, whole && len(rest) == 0, true)
	e := new(wire.Envelope)
	ok(tb, wire.Unmarshal(body, e))
	return e
}

func decodeResponse(tb testing.TB, method string, body []byte) message {
	m := map[string]message{wire.Ping: new(wire.PingResponse), wire.Store: new(wire.StoreResponse), wire.Find: new(wire.FindResponse)}[method]
	ok(tb, wire.Unmarshal(body, m))
	return m
}

func hostPair(tb testing.TB) (host.Host, host.Host) {
	net, err := mocknet.FullMeshLinked(2)
	ok(tb, err)
	tb.Cleanup(func() { _ = net.Close() })
	return net.Hosts()[0], net.Hosts()[1]
}

// Each recorded request is put to a node in the state of the one that answered
// it, which must answer alike.
func TestRecordedCallsGetTheRecordedAnswers(t *testing.T) {
	v := loadVectors(t)
	for _, call := range v.Calls {
		t.Run(call.Caller+"/"+call.Protocol, func(t *testing.T) {
			request, reply := openEnvelope(t, call.Request), openEnvelope(t, call.Response)
			want := decodeResponse(t, call.Protocol, reply.Outcome.Response)
			now := time.Unix(1.7e9, 0)
			if ping, isPing := want.(*wire.PingResponse); isPing {
				now, ping.Clock = toTime(ping.Clock), toSeconds(toTime(ping.Clock))
			}
			caller, callee := hostPair(t)
			d, err := New(callee, WithHivemind(), WithID(ID(want.GetNode().Id)), WithTimeout(time.Minute),
				WithClock(func() time.Time { return now }), WithLimits(Limits{Lifetime: 100 * 365 * 24 * time.Hour}))
			ok(t, err)
			defer d.Close()
			if found, isFind := want.(*wire.FindResponse); isFind {
				var asked wire.FindRequest
				ok(t, wire.Unmarshal(request.Call.Request, &asked))
				restore(t, d, caller.ID(), &asked, found.Results[0])
			}
			if call.Protocol == wire.Ping {
				var ping wire.PingRequest
				ok(t, wire.Unmarshal(request.Call.Request, &ping))
				caller.SetStreamHandler(wire.Ping, func(s network.Stream) { answerAs(s, ping.Node) })
			}

			s, err := caller.NewStream(t.Context(), callee.ID(), protocol.ID(call.Protocol))
			ok(t, err)
			_, err = s.Write(call.Request)
			ok(t, err)
			frame, err := io.ReadAll(s)
			ok(t, err)
			got := openEnvelope(t, frame)
			response := decodeResponse(t, call.Protocol, got.Outcome.Response)
			response.GetNode().Epoch = 0 // our one extension here
			gotBytes, _ := response.MarshalVT()
			wantBytes, _ := want.MarshalVT()
			same(t, got.Id, reply.Id)
			same(t, gotBytes, wantBytes)
			if call.Protocol != wire.Ping { // whose clock has more digits than a time here keeps
				same(t, gotBytes, reply.Outcome.Response)
			}
		})
	}
}

// restore gives d the records and neighbours that result shows. It knows the
// caller too: a stranger would set off a search, which drops the neighbours
// because they do not exist.
func restore(t *testing.T, d *DHT, caller peer.ID, asked *wire.FindRequest, result *wire.FindResult) {
	for _, r := range decodeValue(result) {
		ok(t, d.records.put(&candidate{id: ID(asked.Keys[0]), Record: r}, false, "", 0))
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if id, holds := routing.ParseID(asked.Node.GetId()); holds {
		d.table.Seen(&routing.Contact{ID: id, Peer: caller}, time.Now())
	}
	for i, nodeID := range result.NodeIds {
		d.table.Seen(&routing.Contact{ID: ID(nodeID), Peer: peer.ID(result.PeerIds[i])}, time.Now())
	}
}

func readFrame(s network.Stream) *wire.Envelope {
	var frame []byte
	for one := make([]byte, 1); ; {
		if _, err := io.ReadFull(s, one); err != nil {
			return new(wire.Envelope)
		}
		frame = append(frame, one...)
		if body, _, whole := wire.CutChunk(frame); whole {
			e := new(wire.Envelope)
			_ = wire.Unmarshal(body, e) // an empty envelope fails the test
			return e
		}
	}
}

func reply(s network.Stream, request *wire.Envelope, response []byte) {
	body, _ := (&wire.Envelope{Id: request.Id, Outcome: &wire.Outcome{Response: response}}).MarshalVT()
	_, _ = s.Write(wire.AppendChunk(nil, body))
	_ = s.Close()
}

func answerAs(s network.Stream, node *wire.Node) {
	response, _ := (&wire.PingResponse{Node: node}).MarshalVT()
	reply(s, readFrame(s), response)
}

func TestOurCallsAreFramedAsRecorded(t *testing.T) {
	for _, call := range loadVectors(t).Calls {
		want, recorded := openEnvelope(t, call.Request), openEnvelope(t, call.Response)
		request := map[string]message{wire.Ping: new(wire.PingRequest), wire.Store: new(wire.StoreRequest), wire.Find: new(wire.FindRequest)}[call.Protocol]
		ok(t, wire.Unmarshal(want.Call.Request, request))
		body, err := request.MarshalVT()
		ok(t, err)

		caller, callee := hostPair(t)
		sent := make(chan *wire.Envelope, 1)
		callee.SetStreamHandler(protocol.ID(call.Protocol), func(s network.Stream) {
			e := readFrame(s)
			sent <- e
			reply(s, e, recorded.Outcome.Response)
		})
		c := carrier.New(caller, true, time.Minute)
		answer, err := c.Call(callee.ID(), call.Protocol, body, func() {})
		c.Close()
		ok(t, err)
		same(t, answer.Body, recorded.Outcome.Response)

		got := <-sent
		same(t, peer.ID(got.Call.Callee), callee.ID())
		same(t, len(got.Id), len(want.Id))
		got.Id, got.Call.Callee = want.Id, want.Call.Callee
		framed, _ := got.MarshalVT()
		same(t, wire.AppendChunk(nil, framed), call.Request)
	}
}

func FuzzServe(f *testing.F) {
	methods := []string{wire.Ping, wire.Store, wire.Find}
	for _, call := range loadVectors(f).Calls {
		f.Add(openEnvelope(f, call.Request).Call.Request)
		f.Add(openEnvelope(f, call.Response).Outcome.Response)
	}
	caller, callee := hostPair(f)
	d, err := New(callee, WithLimits(Limits{CallsPerSecond: math.MaxInt32, Lifetime: 100 * 365 * 24 * time.Hour}))
	ok(f, err)
	defer d.Close()
	f.Fuzz(func(t *testing.T, body []byte) {
		for _, method := range methods {
			// As relayed, so that the node does not go looking for the caller's network.
			if response, err := d.serve(t.Context(), method, carrier.Message{From: caller.ID(), Relayed: true, Body: body}); err == nil {
				decodeResponse(t, method, response)
			}
		}
		var found wire.FindResponse
		if wire.Unmarshal(body, &found) != nil {
			return
		}
		for _, result := range found.Results {
			q, r := &quest{}, reading{DHT: d}
			r.merge(t.Context(), caller.ID(), []*quest{q}, q.appendWanted(nil, 0, decodeValue(result), 1))
			_, err := json.Marshal(newResult(q.winners(1)))
			ok(t, err)
		}
	})
}
