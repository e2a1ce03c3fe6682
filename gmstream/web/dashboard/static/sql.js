export const totalsSql = () => null;
export const tableSql = () => null;
export const comparisonSql = () => null;
export const seriesSql = () => null;
