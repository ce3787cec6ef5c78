// Package schema is the input of ent's generator.
package schema

import (
	"entgo.io/ent"
	"entgo.io/ent/schema/field"
)

// Doctor is a row of the rota.
type Doctor struct{ ent.Schema }

// Fields lists the columns besides id.
func (Doctor) Fields() []ent.Field {
	return []ent.Field{
		field.String("name").Unique(),
		field.Int("ward"),
		field.Bool("on_call"),
	}
}
