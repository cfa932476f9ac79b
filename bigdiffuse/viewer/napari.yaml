name: bigdiffuse
display_name: bigdiffuse
categories: ["Image Processing", "IO"]
contributions:
  commands:
    - id: bigdiffuse.read
      title: Open a volume lazily
      python_name: bigdiffuse.viewer.reader:get_reader
    - id: bigdiffuse.widget
      title: Remove noise and keep edges
      python_name: bigdiffuse.viewer.widget:DiffusionWidget
  readers:
    - command: bigdiffuse.read
      accepts_directories: true
      filename_patterns: [
        "*.ali", "*.ali.bz2", "*.ali.gz", "*.bin", "*.bmp", "*.btf", "*.ccp4", "*.ccp4.bz2",
        "*.ccp4.gz", "*.companion.ome", "*.czi", "*.dcm", "*.dicom", "*.h5", "*.hdf", "*.hdf5",
        "*.hdr", "*.hdr.gz", "*.ima", "*.img", "*.img.gz", "*.ims", "*.j2c", "*.j2k", "*.jp2",
        "*.jpeg", "*.jpg", "*.jpx", "*.lif", "*.lsm", "*.map", "*.map.bz2", "*.map.gz", "*.mha",
        "*.mhd", "*.mrc", "*.mrc.bz2", "*.mrc.gz", "*.mrcs", "*.mrcs.bz2", "*.mrcs.gz", "*.n5",
        "*.nd2", "*.nhdr", "*.nii", "*.nii.gz", "*.npy", "*.nrrd", "*.nx", "*.nxs", "*.ome.tf2",
        "*.ozx", "*.pcr",
        "*.png", "*.raw", "*.rec", "*.rec.bz2", "*.rec.gz", "*.st", "*.st.bz2", "*.st.gz",
        "*.tf8", "*.tif", "*.tiff", "*.txm", "*.txrm", "*.vgi", "*.vol", "*.vtk", "*.xml",
        "*.xrm", "*.yaml", "*.yml", "*.zarr", "*.zarr.zip"
      ]
  widgets:
    - command: bigdiffuse.widget
      display_name: Denoise
