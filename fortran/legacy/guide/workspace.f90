!> The layout of rw, iw and lw, which docs/legacy/dyno.md describes. They carry all that outlives a call.
module dynowrap_guide_workspace
   use dynowrap_flow_history, only: history_t
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_flow_settings, only: flow_counters_t
   use dynowrap_guide_options, only: options_t, ifail_small_workspace, info_saved, kind_controls, kind_lengths, &
                                     kind_parameters, read_options, rw_t0, rw_tolerance, task_optimise, task_sizes
   use dynowrap_guide_report, only: violation
   use dynowrap_guide_text, only: text
   use dynowrap_kinds, only: wp
   use dynowrap_status, only: status_ok, status_bad_argument
   implicit none (type, external)
   private
   public :: admit, store, store_history, recall

   integer, parameter :: stamp = 20020201  !! In iw(1) of a workspace that a call has filled.
   integer, parameter :: rw_header = 10, iw_header = 120, lw_header = 15
   integer, parameter :: at_sizes = 2, at_ifail = 8, at_info = 11, at_counters = 31, at_starts = 51
   integer, parameter :: part_t = 1, part_u = 2, part_p = 3, part_values = 4, part_multipliers = 5, part_xi = 6, &
                         part_gradients = 7, part_history = 8, part_end = 9

   !> What a call found.
   type, public :: findings_t
      type(plan_t) :: plan
      real(wp), allocatable :: values(:), multipliers(:), xi(:, :)
      real(wp), allocatable :: gradients(:, :)  !! Only after a gradient check.
      integer :: passes = 0, variables = 0
      type(flow_counters_t) :: counters
   end type findings_t
contains
   !> Where each part of rw begins.
   pure function starts(o)
      type(options_t), intent(in) :: o
      integer :: starts(part_end), lengths(part_history), i

      lengths = [o%ntime, o%ncont*o%ntime, o%npar, o%ncst + 1, o%ncst, o%nsta*o%ntime, o%unknowns()*(o%ncst + 1), &
                 (1 + o%nsta)*o%info(info_saved)*o%kept_intervals()]
      starts = [(rw_header + 1 + sum(lengths(:i - 1)), i=1, part_end)]
   end function starts

   !> Read the options and find the workspace that they need. Unless `ifail` is 0, there is a complaint.
   subroutine admit(task, sizes, info, rw, room, options, needed, ifail, complaint)
      integer, intent(in) :: task, sizes(6), info(16)
      real(wp), intent(in) :: rw(5)
      integer, intent(in) :: room(3)  !! nrw, niw, nlw
      type(options_t), intent(out) :: options
      integer, intent(out) :: needed(3), ifail
      character(len=:), allocatable, intent(out) :: complaint
      character(len=*), parameter :: names(3) = ["nrw", "niw", "nlw"]
      integer :: at(part_end), i

      needed = 0
      ifail = status_bad_argument
      call read_options(sizes, info, rw, options, complaint)
      if (task < task_sizes .or. task > task_optimise) then
         complaint = "ifail must be 0, -1, -2 or -3; got "//text(task)//"."
      end if
      if (allocated(complaint)) return
      at = starts(options)
      needed = [at(part_end) - 1, iw_header + options%ncst + 1 + options%ntime, lw_header + 2*max(options%ncst, 1)]
      ifail = status_ok
      if (task == task_sizes .or. all(room >= needed)) return
      ifail = ifail_small_workspace
      complaint = "The workspace is too small."
      do i = 1, size(names)
         if (room(i) >= needed(i)) cycle
         complaint = complaint//" "//names(i)//" must be at least "//text(needed(i))//"; got "//text(room(i))//"."
      end do
   end subroutine admit

   subroutine store(options, ista, found, ifail, rw, iw, lw)
      type(options_t), intent(in) :: options
      integer, intent(in) :: ista(:), ifail
      type(findings_t), intent(in) :: found
      real(wp), intent(inout) :: rw(:)
      integer, intent(inout) :: iw(:)
      logical, intent(inout) :: lw(:)
      integer :: at(part_end)

      at = starts(options)
      rw(:rw_header) = [options%rw, options%rw(rw_t0) + sum(found%plan%lengths), violation(options, found%values), &
                        0.0_wp, 0.0_wp, 0.0_wp]
      rw(at(part_t):at(part_gradients) - 1) = [found%plan%flat(), found%values, found%multipliers, found%xi]
      rw(at(part_gradients):at(part_history) - 1) = 0
      if (allocated(found%gradients)) rw(at(part_gradients):at(part_history) - 1) = [found%gradients]
      associate (o => options, c => found%counters, m => options%ncst, constraints => found%values(2:))
         iw(:iw_header + m + 1 + o%ntime) = 0
         iw(:at_ifail) = [stamp, o%nsta, o%ncont, o%npar, o%ntime, m, o%ncste, ifail]
         iw(at_info:at_info + 15) = o%info
         iw(at_counters:at_counters + 12) = [c%iterations, found%passes, found%variables, c%forward_passes, &
                                             c%backward_sweeps, c%reintegrations, c%forward_steps, c%backward_steps, &
                                             c%rates, c%jacobians, c%adjoints, c%saved_on_interval, c%saved]
         iw(at_starts:at_starts + part_history - 1) = at(:part_history)
         iw(iw_header + 1:iw_header + m + 1) = ista
         lw(:lw_header + 2*max(m, 1)) = .false.
         lw(:4) = [ifail == status_ok, o%optimises([kind_lengths, kind_controls, kind_parameters])]
         lw(lw_header + 1:lw_header + m) = abs(constraints) <= o%rw(rw_tolerance)
         lw(lw_header + m + 1:lw_header + 2*m) = .not. ([-abs(constraints(:o%ncste)), constraints(o%ncste + 1:)] &
                                                        >= -o%rw(rw_tolerance))
      end associate
   end subroutine store

   !> After `store`: the states that the last forward pass saved.
   subroutine store_history(options, history, rw, iw)
      type(options_t), intent(in) :: options
      type(history_t), intent(in) :: history
      real(wp), intent(inout) :: rw(:)
      integer, intent(inout) :: iw(:)
      integer :: next, k

      next = iw(at_starts + part_history - 1)
      do k = 1, history%n_knots
         rw(next) = history%t(k)
         rw(next + 1:next + options%nsta) = history%x(:, k)
         next = next + 1 + options%nsta
      end do
      do k = 1, history%n_legs
         associate (leg => history%legs(k))
            iw(iw_header + options%ncst + 1 + leg%interval) = leg%last - leg%first + 1
         end associate
      end do
   end subroutine store_history

   !> The problem and the point that a workspace holds. `ista` stays unallocated if it holds none.
   ! allow(assumed-size)
   subroutine recall(rw, iw, options, ista, unknowns)
      real(wp), intent(in) :: rw(*)
      integer, intent(in) :: iw(*)
      type(options_t), intent(out) :: options
      integer, allocatable, intent(out) :: ista(:)
      real(wp), allocatable, intent(out) :: unknowns(:)
      character(len=:), allocatable :: complaint

      if (iw(1) /= stamp) return
      call read_options(iw(at_sizes:at_sizes + 5), iw(at_info:at_info + 15), rw(:5), options, complaint)
      if (allocated(complaint)) return
      ista = iw(iw_header + 1:iw_header + options%ncst + 1)
      unknowns = rw(rw_header + 1:rw_header + options%unknowns())
   end subroutine recall
end module dynowrap_guide_workspace
