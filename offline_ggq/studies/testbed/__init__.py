"""Problems with known answers, on which the default fit is scored against simple rivals."""
