package sdktest

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/hypha-host/hypha/sdk"
)

func validatorChecks(v sdk.Validator) []check {
	record := func(key string, subkey, value []byte) sdk.Record {
		return sdk.Record{Subject: sdk.SubjectRecord, Sender: "sender", Key: key, Subkey: subkey, Value: value, Expires: time.Now().Add(time.Hour)}
	}
	update := func(norm float64) sdk.Record {
		return sdk.Record{Subject: sdk.SubjectUpdate, Sender: "sender", Update: sdk.Update{Job: "job", Round: 1, Samples: 64, Norm: norm}}
	}
	request := sdk.Record{Subject: sdk.SubjectRequest, Sender: "sender", Request: sdk.Request{ID: "request", Job: "job", Role: sdk.RoleTask, Executor: "process", Resources: small}}
	judge := func(records ...sdk.Record) func() error {
		return func() error { return checkVerdicts(v, records) }
	}
	text := []byte("\xa5hello")
	owned := record("key", text, text)
	owned.Owner, owned.Read = "owner", true
	return []check{
		{"judges plain values and subkeys", judge(record("key", nil, text), record("key", text, text), owned)},
		{"judges a record with no name or value", judge(record("", nil, text), record("key", nil, nil))},
		{"judges values that are not MessagePack", judge(record("\xff", nil, []byte("\xc1")), record("key", nil, []byte("\xdd\xff\xff\xff\xff")))},
		{"judges a value of a megabyte", judge(record("key", nil, append([]byte("\xc6\x00\x10\x00\x00"), make([]byte, 1<<20)...)))},
		{"judges work requests", judge(request, sdk.Record{Subject: sdk.SubjectRequest})},
		{"judges updates of any norm", judge(update(0), update(1), update(math.Inf(1)), update(math.NaN()))},
	}
}

func checkVerdicts(v sdk.Validator, records []sdk.Record) error {
	for _, r := range records {
		value := bytes.Clone(r.Value)
		first, second := v.Validate(r), v.Validate(r)
		switch {
		case first != nil && first.Error() == "":
			return errors.New("it rejected without a reason")
		case (first == nil) != (second == nil):
			return fmt.Errorf("it gave one record a verdict and then the other (%w); a record is judged again each time it is read", cmp.Or(first, second))
		case !bytes.Equal(value, r.Value):
			return errors.New("it changed the record's value")
		}
	}
	return nil
}
