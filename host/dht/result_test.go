package dht_test

import (
	"encoding/json"
	"math"
	"testing"
	"time"

	"github.com/hypha-host/hypha/host/dht"
)

func TestJSONShowsWhatItLacksAndLosesNoKey(t *testing.T) {
	at := time.Unix(1e9, 0).UTC()
	const expires = `"expires":"2001-09-09T01:46:40Z"`
	for want, value := range map[string]any{
		`null`:                          nil,
		`["a",{"base64":"AAE="}]`:       dht.Tuple{"a", []byte{0, 1}},
		`{"k":["NaN","-Inf",1.5]}`:      map[string]any{"k": []any{math.NaN(), math.Inf(-1), 1.5}},
		`{"1":"a","1 (2)":"b"}`:         dht.Map{{Key: 1, Value: "a"}, {Key: "1", Value: "b"}},
		`{"0x00":1,"[1,2]":2,"text":3}`: dht.Map{{Key: []byte{0}, Value: 1}, {Key: dht.Tuple{1, 2}, Value: 2}, {Key: []byte("text"), Value: 3}},
	} {
		equal(t, string(must(json.Marshal(dht.Result{Value: value, Expires: at}))), `{"value":`+want+`,`+expires+`}`)
	}
	dictionary := dht.Result{Expires: at, Subkeys: []dht.Subkey{{Subkey: "alice", Value: "yes", Expires: at}}}
	equal(t, string(must(json.Marshal(dictionary))), `{`+expires+`,"subkeys":{"alice":{"value":"yes",`+expires+`}}}`)
}

func TestJSONOfKeysWithinKeysStaysSmall(t *testing.T) {
	var value any = `"`
	for range 60 {
		value = dht.Map{{Key: value}}
	}
	if size := len(must(json.Marshal(dht.Result{Value: value}))); size > 2000 {
		t.Errorf("60 levels took %d bytes", size)
	}
}
