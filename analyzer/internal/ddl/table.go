package ddl

import (
	"slices"

	pg_query "github.com/pganalyze/pg_query_go/v5"
)

// createTable lists no default or check: a new table has no rows to run them on.
func createTable(s *pg_query.CreateStmt) Effects {
	e := creating(s.GetRelation())
	for _, parent := range s.GetInhRelations() {
		e.Writes = append(e.Writes, parent.GetRangeVar())
	}
	// A foreign key changes what a delete from its parent does.
	for _, element := range s.GetTableElts() {
		for _, c := range append(slices.Clip(element.GetColumnDef().GetConstraints()), element) {
			if parent := c.GetConstraint().GetPktable(); parent != nil && !e.CreatesTemporary && parent.GetRelname() != s.GetRelation().GetRelname() {
				e.Writes = append(e.Writes, parent)
			}
		}
	}
	if e.CreatesTemporary {
		// It counts as no change of the schema, so its plan must rest on the definitions that it takes in.
		for _, element := range s.GetTableElts() {
			if like := element.GetTableLikeClause(); like != nil {
				e.Samples, e.LooksUp = append(e.Samples, like.GetRelation()), true // it copies the latest
			} else if name := element.GetColumnDef().GetTypeName(); name != nil {
				e.convertTo(name)
			}
		}
	}
	e.bound(s.GetPartbound())
	return e
}

// bound records the values of a new partition, if there is one.
func (e *Effects) bound(b *pg_query.PartitionBoundSpec) {
	e.evaluate(slices.Concat(b.GetListdatums(), b.GetLowerdatums(), b.GetUpperdatums())...)
}

func alterTable(s *pg_query.AlterTableStmt) Effects {
	if s.GetObjtype() == pg_query.ObjectType_OBJECT_TYPE {
		return Effects{Everything: true} // any table may use the type
	}
	e := altering(s.GetRelation())
	e.MissingOK = s.GetMissingOk()
	for _, command := range s.GetCmds() {
		e.alter(command.GetAlterTableCmd())
	}
	return e
}

func (e *Effects) alter(command *pg_query.AlterTableCmd) {
	if cascades(command.GetBehavior()) {
		e.Cascades, e.Confined = true, false
	}
	switch command.GetSubtype() {
	case pg_query.AlterTableType_AT_AddColumn:
		column := command.GetDef().GetColumnDef()
		// A rewrite builds the indexes again, but only from IMMUTABLE functions.
		e.Rewrites = e.Writes
		e.convertTo(column.GetTypeName())
		for _, constraint := range column.GetConstraints() {
			e.constraint(constraint.GetConstraint())
		}
	case pg_query.AlterTableType_AT_AlterColumnType:
		column := command.GetDef().GetColumnDef()
		e.Rewrites, e.Reevaluates = e.Writes, true
		e.convertTo(column.GetTypeName())
		e.evaluate(column.GetRawDefault())
	case pg_query.AlterTableType_AT_ValidateConstraint:
		e.Reevaluates = true
	case pg_query.AlterTableType_AT_AttachPartition, pg_query.AlterTableType_AT_DetachPartition:
		partition := command.GetDef().GetPartitionCmd()
		e.Writes = append(e.Writes, partition.GetName())
		e.bound(partition.GetBound())
	case pg_query.AlterTableType_AT_AddConstraint:
		e.constraint(command.GetDef().GetConstraint())
	case pg_query.AlterTableType_AT_SetLogged, pg_query.AlterTableType_AT_SetUnLogged,
		pg_query.AlterTableType_AT_SetTableSpace, pg_query.AlterTableType_AT_SetAccessMethod:
		e.Rewrites, e.Reevaluates = e.Writes, true
	case pg_query.AlterTableType_AT_ColumnDefault, pg_query.AlterTableType_AT_DropNotNull,
		pg_query.AlterTableType_AT_SetNotNull, pg_query.AlterTableType_AT_DropExpression,
		pg_query.AlterTableType_AT_DropColumn, pg_query.AlterTableType_AT_DropConstraint,
		pg_query.AlterTableType_AT_AlterConstraint, pg_query.AlterTableType_AT_ChangeOwner,
		pg_query.AlterTableType_AT_SetStatistics, pg_query.AlterTableType_AT_SetStorage,
		pg_query.AlterTableType_AT_SetCompression, pg_query.AlterTableType_AT_ReplicaIdentity,
		pg_query.AlterTableType_AT_SetOptions, pg_query.AlterTableType_AT_ResetOptions,
		pg_query.AlterTableType_AT_SetRelOptions, pg_query.AlterTableType_AT_ResetRelOptions,
		pg_query.AlterTableType_AT_ClusterOn, pg_query.AlterTableType_AT_DropCluster,
		pg_query.AlterTableType_AT_EnableTrig, pg_query.AlterTableType_AT_DisableTrig,
		pg_query.AlterTableType_AT_EnableAlwaysTrig, pg_query.AlterTableType_AT_EnableReplicaTrig,
		pg_query.AlterTableType_AT_EnableTrigAll, pg_query.AlterTableType_AT_DisableTrigAll,
		pg_query.AlterTableType_AT_EnableTrigUser, pg_query.AlterTableType_AT_DisableTrigUser,
		pg_query.AlterTableType_AT_EnableRule, pg_query.AlterTableType_AT_DisableRule,
		pg_query.AlterTableType_AT_EnableRowSecurity, pg_query.AlterTableType_AT_DisableRowSecurity,
		pg_query.AlterTableType_AT_ForceRowSecurity, pg_query.AlterTableType_AT_NoForceRowSecurity,
		pg_query.AlterTableType_AT_AddIdentity, pg_query.AlterTableType_AT_SetIdentity,
		pg_query.AlterTableType_AT_DropIdentity:
		// These run no code and concern no other table's rows.
	default:
		e.Everything = true
	}
}

// constraint records what checking a new constraint on the existing rows takes.
func (e *Effects) constraint(c *pg_query.Constraint) {
	switch c.GetContype() {
	case pg_query.ConstrType_CONSTR_CHECK, pg_query.ConstrType_CONSTR_DEFAULT, pg_query.ConstrType_CONSTR_GENERATED:
		e.evaluate(c.GetRawExpr())
	case pg_query.ConstrType_CONSTR_FOREIGN:
		e.Writes = append(e.Writes, c.GetPktable())
	case pg_query.ConstrType_CONSTR_NULL, pg_query.ConstrType_CONSTR_NOTNULL, pg_query.ConstrType_CONSTR_IDENTITY,
		pg_query.ConstrType_CONSTR_PRIMARY, pg_query.ConstrType_CONSTR_UNIQUE,
		pg_query.ConstrType_CONSTR_ATTR_DEFERRABLE, pg_query.ConstrType_CONSTR_ATTR_NOT_DEFERRABLE,
		pg_query.ConstrType_CONSTR_ATTR_DEFERRED, pg_query.ConstrType_CONSTR_ATTR_IMMEDIATE:
	case pg_query.ConstrType_CONSTR_EXCLUSION:
		var elements []*pg_query.Node
		for _, elementAndOperator := range c.GetExclusions() {
			elements = append(elements, elementAndOperator.GetList().GetItems()...)
		}
		e.index(elements, c.GetWhereClause())
	default:
		e.Everything = true
	}
}

func (e *Effects) index(elements []*pg_query.Node, predicate *pg_query.Node) {
	for _, element := range elements {
		e.evaluate(element.GetIndexElem().GetExpr())
	}
	e.evaluate(predicate)
}

func (e *Effects) evaluate(expressions ...*pg_query.Node) {
	for _, expression := range expressions {
		if expression != nil {
			e.Expressions = append(e.Expressions, expression)
		}
	}
}

func (e *Effects) convertTo(name *pg_query.TypeName) {
	if names := name.GetNames(); len(names) == 1 {
		switch names[0].GetString_().GetSval() {
		case "smallserial", "serial", "bigserial", "serial2", "serial4", "serial8":
			return // shorthands, which the catalog does not hold
		}
	}
	null := &pg_query.Node{Node: &pg_query.Node_AConst{AConst: &pg_query.A_Const{Isnull: true, Location: -1}}}
	e.evaluate(&pg_query.Node{Node: &pg_query.Node_TypeCast{TypeCast: &pg_query.TypeCast{Arg: null, TypeName: name, Location: -1}}})
}
