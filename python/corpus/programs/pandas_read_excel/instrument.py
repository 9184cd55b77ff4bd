import io
import sys

import pandas as pd

workbook = io.BytesIO()
with pd.ExcelWriter(workbook) as writer:
    for day, growth in [("monday", 1), ("tuesday", 2)]:
        plate = pd.DataFrame({"strain": ["wt", "wt", "ko"], "od": [0.2 * growth, 0.3 * growth, 0.1]})
        plate.to_excel(writer, sheet_name=day)
sys.stdout.buffer.write(workbook.getvalue())
