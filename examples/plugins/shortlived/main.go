// Shortlived is a validator that rejects DHT records that would last over a day.
package main

import (
	"fmt"
	"time"

	"github.com/hypha-host/hypha/sdk"
)

func main() { sdk.Serve(sdk.ValidatorFunc(limitLife)) }

func limitLife(r sdk.Record) error {
	if life := time.Until(r.Expires); life > 24*time.Hour {
		return fmt.Errorf("the record would last %.0f hours; the limit is 24", life.Hours())
	}
	return nil
}
