!> Keeps the sizes and the scales of the unknowns in line with the point that the SQP has reached.
module dynowrap_dyno_scaling
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_dyno_layout, only: lengths_group
   use dynowrap_dyno_task, only: task_t
   use dynowrap_kinds, only: wp, is_finite
   use dynowrap_dyno_sizes, only: magnitudes, pass_t, size_of_motion, sizes_t
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: sizes_shown, remeasure, rescale, start_hessian

   !> Rescaling forgets the Hessian, so sizes stay until they are this far off. One that is too large loosens
   !> tolerances, while one that is too small only costs steps.
   real(wp), parameter :: most_shrinkage = 30, most_growth = 1000
   real(wp), parameter :: vanishing = 1e-5_wp  !! Of its size, as much as an optimiser leaves of what should be zero.
   real(wp), parameter :: felt = 1e-3_wp       !! A control that moves a state by this share has not vanished.
   !> Of the scaled cost along one whole group: it keeps the first step within a hundred scales.
   real(wp), parameter :: least_curvature = 0.01_wp
   real(wp), parameter :: zigzag_step = 0.02_wp  !! Of the scale: local, yet its square is far above noise.
contains
   !> From this pass alone, so what is zero there has no size.
   recursive subroutine sizes_shown(task, pass, sizes)
      class(task_t), intent(inout) :: task
      type(pass_t), intent(in) :: pass
      type(sizes_t), intent(out) :: sizes

      sizes = task%sizes
      sizes%point = magnitudes(task%problem%description, pass%plan, pass%state_sizes())
      call sizes%measure(task%problem%description, pass, task%halt)
   end subroutine sizes_shown

   !> The sizes of the cost and the rows, from those of the point. What shows none keeps the one that it had.
   recursive subroutine remeasure(task, pass)
      class(task_t), intent(inout) :: task
      type(pass_t), intent(in) :: pass
      type(sizes_t) :: new

      new = task%sizes
      call new%measure(task%problem%description, pass, task%halt)
      if (new%cost > 0 .and. is_finite(new%cost)) task%sizes%cost = new%cost
      where (new%rows > 0 .and. is_finite(new%rows)) task%sizes%rows = min(new%rows, task%row_caps)
   end subroutine remeasure

   !> Take new sizes and scales if those in use are far from what the pass shows.
   recursive subroutine rescale(task, pass, changed)
      class(task_t), intent(inout) :: task
      type(pass_t), intent(in) :: pass
      logical, intent(out) :: changed
      real(wp), dimension(size(task%layout%unknowns)) :: values, scale
      real(wp), allocatable :: now(:), ratios(:)
      logical :: vanished(size(task%sizes%point))
      type(sizes_t) :: before
      integer :: k

      before = task%sizes
      associate (sizes => before%point(2:1 + size(pass%largest)))  ! A motion that has vanished counts as rest.
         allocate (now, source=magnitudes(task%problem%description, pass%plan, &
                                          size_of_motion(pass%largest, merge(pass%extent, 0.0_wp, &
                                                                             pass%extent > vanishing*sizes), sizes)))
      end associate
      call find_vanished(task, pass, now/before%point, vanished)
      where (.not. vanished) task%sizes%point = now
      call remeasure(task, pass)
      values = abs(task%layout%values_in(pass%plan))
      associate (unknowns => task%layout%unknowns, sizes => task%sizes, last => 1 + size(pass%largest))
         scale = merge(sizes%point([unknowns%subject]), unknowns%scale, unknowns%group == 0)
         do k = 1, size(task%layout%groups)
            associate (members => unknowns%group == task%layout%groups(k))
               if (vanished(task%layout%groups(k)) .or. maxval(values, members) == 0) cycle
               where (members) scale = min(maxval(values, members), maxval(unknowns%upper - unknowns%lower, members)/2)
            end associate
         end do
         where (unknowns%logarithmic) scale = values
         ratios = [sizes%point(:last)/before%point(:last), sizes%cost/before%cost, sizes%rows/before%rows]
         changed = minval(ratios) <= 1/most_shrinkage .or. maxval(ratios) >= most_growth &
                   .or. any(abs(log(scale/unknowns%scale)) >= log(most_growth))
         if (changed) unknowns%scale = scale
      end associate
      if (.not. changed) task%sizes = before
      if (changed) call task%layout%allow_shorter(task%problem%description%grid%lengths%lower, task%sizes%point(1))
   end subroutine rescale

   !> Which of t, x, u and p were driven to zero. What is left of those is noise, and says nothing about size.
   recursive subroutine find_vanished(task, pass, ratio, vanished)
      class(task_t), intent(inout) :: task
      type(pass_t), intent(in) :: pass
      real(wp), intent(in) :: ratio(:)  !! Of each magnitude to the size in use.
      logical, intent(out) :: vanished(:)
      logical :: anchored(size(ratio))
      type(pass_t) :: without
      integer :: k

      anchored = .false.
      associate (x0 => task%start%x0, n => task%problem%n_states)
         anchored(2:1 + n) = x0%guess(:n) /= 0 .and. .not. x0%lower(:n) < x0%upper(:n)
      end associate
      vanished = .not. anchored .and. ratio <= vanishing*min(minval(ratio, anchored), 1.0_wp)
      ! However short, a horizon over which the states move has not vanished.
      if (any(pass%extent > felt*task%sizes%point(2:1 + size(pass%extent)))) vanished(1) = .false.
      do k = 1, size(task%layout%groups)
         associate (group => task%layout%groups(k), layout => task%layout, last => 1 + size(pass%largest))
            if (group <= last .or. .not. vanished(group) .or. ratio(group) == 0) cycle
            call task%integrate(layout%plan_with(merge(0.0_wp, layout%values_in(pass%plan), &
                                                       layout%unknowns%group == group)), without)
            if (without%status /= status_ok) cycle
            if (all(maxval(abs(without%states - pass%states), 2) <= felt*pass%largest .or. vanished(2:last))) cycle
            ! Its scale was wrong, and so were those of the states that it drives.
            vanished(group) = .false.
            vanished(2:last) = vanished(2:last) .and. ratio(2:last) <= vanishing*ratio(group)
         end associate
      end do
   end subroutine find_vanished

   !> A diagonal start for the SQP, from the cost's curvature along a zigzag in each group of unknowns. The states
   !> smooth a zigzag away, so it shows the many small eigenvalues, which updates would be slow to find.
   recursive subroutine start_hessian(task, plan, diagonal)
      class(task_t), intent(inout) :: task
      type(plan_t), intent(in) :: plan
      real(wp), intent(out) :: diagonal(:)
      real(wp) :: curvature
      integer :: k

      diagonal = least_curvature/size(plan%lengths)
      do k = 1, size(task%layout%groups)
         curvature = 0
         associate (members => task%layout%members(task%layout%groups(k)), it => task%problem%description)
            if (task%layout%groups(k) /= lengths_group .and. any([it%running_cost, it%final_cost] /= 0)) then
               call measure_curvature(task, task%layout%y_of(plan), members, curvature)
            end if
            diagonal(members) = max(least_curvature/size(members), merge(curvature, 0.0_wp, is_finite(curvature)))
         end associate
      end do
      ! Else the first step spans many orders of magnitude.
      where (task%layout%unknowns%logarithmic) diagonal = max(diagonal, 1.0_wp)
      task%core%hessian = spread(0*diagonal, 1, size(diagonal))
      do k = 1, size(diagonal)
         task%core%hessian(k, k) = diagonal(k)
      end do
   end subroutine start_hessian

   recursive subroutine measure_curvature(task, y, members, curvature)
      class(task_t), intent(inout) :: task
      real(wp), intent(in) :: y(:)
      integer, intent(in) :: members(:)
      real(wp), intent(out) :: curvature
      real(wp) :: moved(size(y)), centre(size(members)), costs(-1:1)
      type(pass_t) :: pass
      integer :: i, side

      centre = min(max(y(members), task%variables%lower(members) + zigzag_step), &
                   task%variables%upper(members) - zigzag_step)
      moved = y
      do side = -1, 1
         moved(members) = centre + side*zigzag_step*[((-1)**i, i=0, size(members) - 1)]
         call task%integrate(task%layout%plan_at(moved), pass)
         costs(side) = pass%values(0)
      end do
      curvature = (costs(-1) - 2*costs(0) + costs(1))/(task%sizes%cost*zigzag_step**2*size(members))
   end subroutine measure_curvature
end module dynowrap_dyno_scaling
