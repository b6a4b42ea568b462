!> Adds sites wherever a path, or a control's bounds or rates, are found broken.
module dynowrap_dyno_refinement
   use dynowrap_control_limits, only: check_controls
   use dynowrap_dyno_task, only: task_t
   use dynowrap_kinds, only: wp
   use dynowrap_paths, only: breach_t
   use dynowrap_sites, only: in_order, on_path, on_rate, pinned, site_t
   use dynowrap_dyno_sizes, only: pass_t
   implicit none (type, external)
   private
   public :: refine, let_sites_ride

   real(wp), parameter :: control_strictness = 10  !! Their rows are linear, and hold so much better than a path's.
   real(wp), parameter :: far_behind = 10       !! Times the worst breach: a site with more room stays inactive.
   real(wp), parameter :: beside = 1e-12_wp     !! Of the times: a little more than their rounding.
   real(wp), parameter :: closest = 1e-9_wp     !! Of an interval: a breach this near a site needs no flanks.
   real(wp), parameter :: spare_place = 0.4727_wp  !! Of an interval: where no lasting site lies.
contains
   subroutine refine(task, pass, breaches, allowance, changed)
      class(task_t), intent(inout) :: task
      type(pass_t), intent(in) :: pass
      type(breach_t), intent(in) :: breaches(:)  !! Of inequality paths.
      real(wp), intent(in) :: allowance
      logical, intent(out) :: changed
      type(site_t), allocatable :: new(:)
      logical :: kept(size(task%problem%sites))
      real(wp) :: room(task%problem%n_constraints), sizes(0:size(room))
      integer :: k

      allocate (new, source=control_sites(task, pass, allowance))
      do k = 1, size(breaches)
         new = [new, sites_around(task, pass, breaches(k)%site)]
      end do
      changed = size(in_order([task%problem%sites, new])) > size(kept)
      if (.not. changed) return
      kept = .true.
      ! Sites that have fallen far behind only slow the SQP down, unless free lengths can bring them back.
      associate (grid => task%problem%description%grid, n => count(task%problem%sites%kind == on_path), &
                 before => size(task%problem%rows))
         if (size(breaches) > 0 .and. (grid%equal .or. .not. grid%free)) then
            sizes = task%row_sizes()
            room = -task%problem%excess(pass%values)/sizes(1:)
            kept(:n) = room(before + 1:before + n) <= far_behind*maxval(breaches%excess/sizes([breaches%site%index]))
         end if
      end associate
      task%problem%sites = in_order([pack(task%problem%sites, kept .or. task%problem%sites%lasting), new])
      call task%problem%tabulate(pass%plan)
   end subroutine refine

   !> Give the rows of these breaches one site in each interval that follows the peaks, for those that they slipped
   !> past.
   subroutine let_sites_ride(task, pass, breaches)
      class(task_t), intent(inout) :: task
      type(pass_t), intent(in) :: pass
      type(breach_t), intent(in) :: breaches(:)
      integer :: j, row

      do row = 1, size(task%problem%rows)
         if (task%core%depths(row) > 0 .or. all(breaches%site%index /= row)) cycle
         task%core%depths(row) = maxval(breaches%excess, breaches%site%index == row)
         task%problem%sites = in_order([pack(task%problem%sites, task%problem%sites%lasting .or. &
                                             task%problem%sites%kind /= on_path .or. task%problem%sites%index /= row), &
                                        (site_t(on_path, row, j, spare_place), j=1, size(pass%plan%lengths))])
      end do
      call task%problem%tabulate(pass%plan)
   end subroutine let_sites_ride

   function control_sites(task, pass, allowance) result(sites)
      class(task_t), intent(in) :: task
      type(pass_t), intent(in) :: pass
      real(wp), intent(in) :: allowance
      type(site_t), allocatable :: sites(:)
      type(breach_t), allocatable :: found(:)

      call check_controls(task%problem%description, pass%plan, found)
      where (found%site%kind == on_rate) found%excess = found%excess*pass%plan%lengths([found%site%interval])
      sites = pack(found%site, found%excess > allowance/control_strictness &
                   *task%sizes%point(1 + size(pass%largest) + found%site%index))
   end function control_sites

   !> At the peak, and halfway to its neighbours, where it goes next. A moving site would slip off a breakpoint, so a
   !> peak there gets sites that are pinned on both sides of it.
   pure function sites_around(task, pass, peak) result(sites)
      class(task_t), intent(in) :: task
      type(pass_t), intent(in) :: pass
      type(site_t), intent(in) :: peak
      type(site_t), allocatable :: sites(:)
      real(wp) :: t, margin, neighbours(2)
      integer :: k

      t = pass%grid(peak%interval) + peak%place*pass%plan%lengths(peak%interval)
      margin = beside*(abs(pass%grid(1)) + sum(pass%plan%lengths))
      k = findloc(abs(task%problem%breakpoints - t) <= margin, .true., 1)
      if (k > 0 .and. task%problem%description%grid%free) then
         t = task%problem%breakpoints(k)
         sites = [site_t(on_path, peak%index, pinned, t - margin), site_t(on_path, peak%index, pinned, t + margin)]
         return
      end if
      associate (known => task%problem%sites)
         associate (own => known%kind == on_path .and. known%index == peak%index .and. known%interval == peak%interval)
            neighbours = [max(maxval(known%place, own .and. known%place <= peak%place), 0.0_wp), &
                          min(minval(known%place, own .and. known%place > peak%place), 1.0_wp)]
         end associate
      end associate
      sites = [peak, peak, peak]
      if (minval(abs(neighbours - peak%place)) > closest) sites(2:)%place = (peak%place + neighbours)/2
   end function sites_around
end module dynowrap_dyno_refinement
