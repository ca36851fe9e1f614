// Package norm is the validator that rejects outsized training updates.
package norm

import (
	_ "embed"
	"encoding/json"
	"fmt"

	"github.com/hypha-host/hypha/sdk"
)

//go:embed plugin.json
var manifest []byte

// Plugin returns the validator "norm". It is off until configured.
func Plugin() sdk.Plugin {
	return sdk.Plugin{Manifest: manifest, New: func() any { return new(validator) }}
}

type validator struct {
	Max float64 `json:"max"`
}

func (v *validator) Configure(settings json.RawMessage) error { return json.Unmarshal(settings, v) }

func (v *validator) Validate(r sdk.Record) error {
	if r.Subject != sdk.SubjectUpdate || r.Update.Norm <= v.Max { // NaN fails this too
		return nil
	}
	return fmt.Errorf("the update's norm is %.4g; the limit is %g", r.Update.Norm, v.Max)
}
